import java.util.concurrent.ArrayBlockingQueue;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.TimeUnit;

/** A thread pool feeds a short queue, while collections stop the world. */
public class Pool {
    private static final int TASKS = 5000;

    public static void main(String[] args) throws InterruptedException {
        ExecutorService pool = Executors.newFixedThreadPool(8);
        BlockingQueue<Integer> results = new ArrayBlockingQueue<>(4);
        for (int task = 0; task < TASKS; task++) {
            int value = task;
            pool.submit(() -> {
                if (value % 1000 == 0) {
                    System.gc();
                }
                results.put(value);
                return null;
            });
        }
        long sum = 0;
        for (int task = 0; task < TASKS; task++) {
            sum += results.take();
        }
        pool.shutdown();
        if (results.poll(10, TimeUnit.MILLISECONDS) != null || !pool.awaitTermination(1, TimeUnit.MINUTES)) {
            throw new IllegalStateException("the pool did not drain");
        }
        System.out.println("sum " + sum);
    }
}

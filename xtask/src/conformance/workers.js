// Four workers take turns through Atomics.wait and Atomics.notify.
const assert = require("node:assert");
const { once } = require("node:events");
const { Worker, isMainThread, workerData } = require("node:worker_threads");

const SEATS = 4;
const ROUNDS = 500;

async function main() {
  const turn = new Int32Array(new SharedArrayBuffer(4));
  assert.equal(Atomics.wait(turn, 0, 0, 10), "timed-out");
  const workers = Array.from(
    { length: SEATS },
    (_, seat) => new Worker(__filename, { workerData: { turn, seat } }),
  );
  await Promise.all(workers.map((worker) => once(worker, "exit")));
  console.log(`${Atomics.load(turn, 0)} turns`);
}

function play({ turn, seat }) {
  for (let round = 0; round < ROUNDS; round++) {
    for (let now; (now = Atomics.load(turn, 0)) % SEATS !== seat; ) {
      Atomics.wait(turn, 0, now);
    }
    Atomics.add(turn, 0, 1);
    Atomics.notify(turn, 0);
  }
}

isMainThread ? main() : play(workerData);

//! The least that a future can wait.

use std::task::{Poll, Waker};

/// Is pending once, after giving its waker to `arrange`.
pub async fn once(arrange: impl FnOnce(&Waker)) {
    let mut arrange = Some(arrange);
    std::future::poll_fn(|cx| match arrange.take() {
        Some(arrange) => {
            arrange(cx.waker());
            Poll::Pending
        }
        None => Poll::Ready(()),
    })
    .await;
}

//! What the connections and requests of a running service share.

use std::sync::Arc;
use std::time::Duration;

use frontdoor_wire::messages::Hello;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::Handle;
use crate::call::Context;

/// For the last frames, and for handlers to see their cancellation.
const LAST_MOMENT: Duration = Duration::from_secs(2);

pub(crate) struct Instance {
    /// The Hello, but for what the manifest adds.
    pub who: Hello,
    pub handle: Handle,
    pub context: Arc<Context>,
    pub tasks: TaskTracker,
    pub draining: CancellationToken,
    pub stopping: CancellationToken,
}

impl Instance {
    pub fn new(who: Hello, handle: Handle, context: Context) -> Arc<Self> {
        let stopping = CancellationToken::new();
        let (draining, context) = (stopping.child_token(), Arc::new(context));
        Arc::new(Self { who, handle, context, tasks: TaskTracker::new(), draining, stopping })
    }

    pub async fn drain(&self, grace: Duration) {
        tracing::info!("draining");
        self.draining.cancel();
        self.tasks.close();
        if timeout(grace, self.tasks.wait()).await.is_err() {
            tracing::warn!("the grace period is over; cancelling what is left");
            self.stopping.cancel();
            let _ = timeout(LAST_MOMENT, self.tasks.wait()).await;
        }
    }
}

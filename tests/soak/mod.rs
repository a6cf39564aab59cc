//! Mixed traffic over every type of route, while files, keys, backends, services and brokers keep changing under it.
//!
//! This is the short form. `bench/soak` sets `SOAK_SECONDS`, and runs it on the release binary.

mod faults;
mod platform;
mod traffic;

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use self::platform::{Platform, Victims};
use crate::support::*;

const CLIENTS: usize = 12;

/// What the gateway holds when nothing is going on.
#[derive(Clone, Copy, Debug)]
struct Level {
    descriptors: usize,
    tasks: f64,
    resident_mib: f64,
}

impl Level {
    async fn of(gateway: &Gateway) -> Self {
        let process = format!("/proc/{}", gateway.pid().as_raw_nonzero());
        let descriptors = std::fs::read_dir(format!("{process}/fd")).unwrap().count();
        let status = std::fs::read_to_string(format!("{process}/status")).unwrap();
        let kib: f64 =
            status.split("RssAnon:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap();
        Self { descriptors, tasks: gateway.metric("frontdoor_tasks").await, resident_mib: kib / 1024.0 }
    }
}

async fn storm(platform: &Platform, victims: &mut Victims, length: Duration) {
    let end = Instant::now() + length;
    let (mut faults, is_over) = (0, std::cell::Cell::new(false));
    let upsetting = async {
        // However short the time, each kind of fault has its turn.
        while Instant::now() < end || faults < faults::KINDS {
            faults::inflict(faults, platform, victims).await;
            faults += 1;
        }
        is_over.set(true);
    };
    tokio::join!(join_all((0..CLIENTS).map(|client| traffic::run(platform, client, &is_over))), upsetting);
    println!("{faults} faults");
    platform.comes_to_rest().await;
}

#[tokio::test]
async fn nothing_is_mixed_up_repeated_or_leaked() {
    let length =
        Duration::from_secs(std::env::var("SOAK_SECONDS").map_or(15, |seconds| seconds.parse().unwrap()));
    // RabbitMQ alone takes longer to restart than the short form lasts.
    let Some((platform, mut victims)) = Platform::start(length.as_secs() >= 120).await else { return };
    let gateway = &platform.gateway;

    // Caches and the allocator reach their working size in the first part.
    storm(&platform, &mut victims, length / 5).await;
    let before = Level::of(gateway).await;
    storm(&platform, &mut victims, length * 4 / 5).await;
    let (mut after, deadline) = (Level::of(gateway).await, Instant::now() + Duration::from_secs(30));
    while (after.descriptors > before.descriptors || after.tasks > before.tasks) && Instant::now() < deadline
    {
        sleep(Duration::from_millis(100)).await;
        after = Level::of(gateway).await;
    }

    platform.tally.lock().report();
    println!("before: {before:?}\nafter:  {after:?}");
    assert!(
        after.descriptors <= before.descriptors && after.tasks <= before.tasks,
        "{before:?} became {after:?}"
    );
    assert!(after.resident_mib <= before.resident_mib * 1.25 + 4.0, "{before:?} became {after:?}");
    assert!(platform.repeated.lock().is_empty(), "delivered twice: {:?}", platform.repeated.lock());
}

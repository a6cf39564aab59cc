//! An edge and two nodes in real containers, under load.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use futures_util::future::join_all;
use tokio::task::spawn_blocking;

use crate::support::*;

async fn run(arguments: &[&str]) -> String {
    let owned = Vec::from_iter(arguments.iter().map(ToString::to_string));
    spawn_blocking(move || docker(&Vec::from_iter(owned.iter().map(String::as_str)))).await.unwrap()
}

#[tokio::test]
async fn no_get_fails_when_a_node_is_cut_off_or_the_nodes_restart_in_turn() {
    let Some(engine) = Docker::start() else { return };
    let names = ["a", "b"].map(|node| format!("{}-{node}", engine.name));
    let instances =
        names.each_ref().map(|node| instance(format!("http://127.0.0.1:8081/{node}"), "1.0.0", node));
    let site = Site::hello("connection_pool: {connect_timeout: 1s}", "", &instances);
    // The image has no libraries, so it borrows this machine's.
    let (binary, file) = (Gateway::binary(), site.path("router.yaml"));
    let mounts = [format!("-v={binary}:/frontdoor:ro"), format!("-v={}:/router.yaml:ro", file.display())];
    let options = [&mounts[0], &mounts[1], "-v=/lib:/lib:ro", "-v=/lib64:/lib64:ro"];
    let create = |name, flag: &str| {
        let script = format!(
            "/frontdoor echo --listen 127.0.0.1:8081 & exec /frontdoor --listen :8080 --gateway.access_log=false {flag}"
        );
        engine.create(name, &options, &["/busybox", "sh", "-c", &script])
    };
    let [a, b] = [("a", &names[0]), ("b", &names[1])]
        .map(|(node, name)| create(node, &format!("--router.proxyHost={name}")));
    let edge = create("edge", "--router.edgeProxyMode=true");
    run(&["start", &a, &b, &edge]).await;
    let address =
        run(&["inspect", "--format={{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}:8080", &edge])
            .await;
    let get = || Call::new(address.parse().unwrap(), "GET", "/").host("hello.test");
    until("the edge serves", async || get().try_head().await.is_ok_and(|response| response.status() == 200))
        .await;

    let (is_over, served) = (AtomicBool::new(false), [(); 2].map(|()| AtomicUsize::new(0)));
    let client = async |_| {
        while !is_over.load(Ordering::Relaxed) {
            let path = get().await.echoed()["path"].take();
            served[usize::from(path == format!("/{b}/"))].fetch_add(1, Ordering::Relaxed);
        }
    };
    let serves = async |node: usize, count| {
        let goal = served[node].load(Ordering::Relaxed) + count;
        until(&format!("node {node} serves"), async || served[node].load(Ordering::Relaxed) >= goal).await;
    };
    let events = async {
        tokio::join!(serves(0, 50), serves(1, 50));
        run(&["network", "disconnect", &engine.name, &a]).await;
        until("the edge notices", async || {
            run(&["logs", &edge]).await.contains(&format!("\"destination\":\"http://{a}"))
        })
        .await;
        serves(1, 200).await;
        run(&["network", "connect", &engine.name, &a]).await;
        serves(0, 50).await;
        for (place, node) in [&a, &b].into_iter().enumerate() {
            run(&["restart", node]).await;
            serves(place, 50).await;
        }
        is_over.store(true, Ordering::Relaxed);
    };
    tokio::join!(join_all((0..8).map(client)), events);
}

//! Starting, logging and stopping.

use rustix::process::Signal;

use crate::support::*;

#[tokio::test]
async fn with_no_configuration_a_page_says_what_to_do_and_that_works() {
    let gateway = Site::new().start().await;
    assert!(gateway.get("/").await.text().contains("frontdoor init"));
    assert_eq!(gateway.get("/other").await.status, 404);
    assert!(!gateway.site.path(".frontdoor").exists());
    gateway.site.output(&["init"]).await;
    until("the sample is served", async || {
        gateway.get("/deep/link").await.text().contains("The door is open")
    })
    .await;
}

#[tokio::test]
async fn a_port_in_use_is_named() {
    let gateway = Site::new().start().await;
    let complaint = Site::new().complaint(&["--listen", &gateway.address.to_string()]).await;
    assert!(
        complaint.contains(&format!("cannot listen on http://{}: Address already in use", gateway.address))
            && complaint.contains("or choose another"),
        "{complaint}"
    );
}

#[tokio::test]
async fn a_drain_finishes_what_is_in_flight_and_waits_for_nothing_else() {
    for (signal, http2) in [(Signal::TERM, false), (Signal::INT, true)] {
        let (upstream, site) = (RawListener::new().await, Site::new());
        site.main_file("gateway: {shutdown_grace: 1h, header_timeout: 1h}");
        let mut gateway = site.routes(&proxy_route("/", &upstream, "")).start().await;
        let (_silent, mut idle) = (Raw::connect(gateway.address).await, Raw::connect(gateway.address).await);
        idle.send("GET /health HTTP/1.1\r\nhost: a\r\n\r\n").await.head().await;
        let in_flight = tokio::spawn(gateway.get("/").http2(http2).into_future());
        let mut connection = upstream.accept().await;

        gateway.signal(signal);
        until("readiness is off", async || gateway.admin("GET", "/health/ready").await.status == 503).await;
        assert_eq!(gateway.admin("GET", "/health/live").await.status, 200);
        connection.serve("finished").await;
        assert_eq!(in_flight.await.unwrap().text(), "finished");
        assert!(gateway.exit().await.success());
    }
}

#[tokio::test]
async fn the_grace_bounds_the_drain() {
    let (upstream, site) = (RawListener::new().await, Site::new());
    site.main_file("gateway: {shutdown_grace: 100ms}");
    let mut gateway = site.routes(&proxy_route("/", &upstream, "timeout: 1h")).start().await;
    let stuck = tokio::spawn(gateway.get("/").try_head());
    let _never_answers = upstream.accept().await;
    gateway.signal(Signal::TERM);
    assert!(gateway.exit().await.success() && stuck.await.unwrap().is_err());
    assert_eq!(gateway.logs("stopped").await["connections_cut"], 1);
}

#[tokio::test]
async fn the_access_log_has_the_outcome_and_no_query() {
    let backend = Backend::answering(async |_| "hello").await;
    let gateway = Gateway::with_routes(&proxy_route("/a", &backend, "name: \"quote\\\"d\"")).await;
    let reply = gateway.call("PUT", "/a/b?access_token=s3cret").await;
    let line = gateway.logs(reply.header("x-request-id")).await;
    assert_eq!(
        ["method", "path", "route", "client"].map(|key| &line[key]),
        ["PUT", "/a/b", "quote\"d", "127.0.0.1"]
    );
    assert_eq!([&line["status"], &line["bytes"]], [200, 5]);
    assert!(!gateway.log_text().contains("s3cret"));
    assert_eq!(gateway.metric(r#"frontdoor_requests_total{route="quote\"d",status="200"}"#).await, 1.0);

    gateway.site.main_file("gateway: {access_log: false}");
    gateway.metric_reaches("frontdoor_config_reloads_total", 1.0).await;
    gateway.get("/a/unlogged").await;
    gateway.signal(Signal::TERM);
    gateway.logs("stopped").await;
    assert!(!gateway.log_text().contains("unlogged"));
}

#[tokio::test]
async fn a_log_that_nobody_reads_stalls_neither_requests_nor_the_exit() {
    let mut gateway = Site::new().start().await;
    let _not_reading = gateway.log_reader.clone().lock_owned().await;
    let mut client = Raw::connect(gateway.address).await;
    for _ in 0..100 {
        client.send(format!("HEAD /{:x<600} HTTP/1.1\r\nhost: a\r\n\r\n", "").repeat(100)).await;
        for _ in 0..100 {
            assert!(client.head().await.starts_with("http/1.1 404"));
        }
    }
    assert!(gateway.metric("frontdoor_log_lines_dropped_total").await > 0.0);
    gateway.signal(Signal::TERM);
    assert!(gateway.exit().await.success());
}

//! Services that are written with the SDK, behind the real gateway.

use std::time::Duration;

use frontdoor_sdk::{Body, Call, Endpoint, Problem, Reason, Service, endpoint};
use http_body_util::BodyExt;
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::support::{Gateway, channel_body, hs256, saying, soon, until};

#[derive(serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
struct Order {
    counts: Vec<u32>,
}

#[endpoint(POST, "/shops/{shop}/orders", claims = ["write", "tid" = "acme"], status = 201)]
async fn order(call: Call, order: Order) -> Result<Value, Problem> {
    let total = order.counts.iter().sum::<u32>() * call.state::<u32>() * call.param::<u32>("shop")?;
    Ok(
        json!({"total": total, "by": [call.actor(), call.tenant()], "may": call.has_scope("write"), "query": call.query::<Value>()?}),
    )
}

#[endpoint(DELETE, "/{how?}")]
async fn misbehave(call: Call) -> Result<(), Problem> {
    match call.param::<String>("how").ok().as_deref() {
        Some("panic") => panic!("internal detail"),
        Some("error") => Err(std::io::Error::other("internal detail"))?,
        _ => Ok(()),
    }
}

/// An endpoint that never answers. It reports `None` when it is called, and then why it was cancelled.
fn waiting(path: &str, reports: &mpsc::UnboundedSender<Option<Reason>>) -> Endpoint {
    let reports = reports.clone();
    Endpoint::raw("*", path, move |call, _| {
        let reports = reports.clone();
        async move {
            reports.send(None).unwrap();
            reports.send(Some(call.cancellation().cancelled().await)).unwrap();
        }
    })
}

#[tokio::test]
async fn typed_handlers_bind_json_and_refuse_what_does_not_fit() {
    let gateway = Gateway::for_services("", "").await;
    let _service = gateway.serves("a", Service::new("s", "1.0.0").state(10u32).endpoint(order())).await;
    let post = |path, body: &str| gateway.call("POST", path).scoped("write").body(body.to_owned());
    let reply = post("/shops/2/orders?a=b%20c", r#"{"counts": [1, 2]}"#).await;
    let expected = json!({"total": 60, "by": ["ada", "acme"], "may": true, "query": {"a": "b c"}});
    assert_eq!(
        (reply.status, reply.header("content-type"), reply.json()),
        (201, "application/json", expected)
    );
    for (path, body, detail) in [
        ("/shops/2/orders", r#"{"counts": [1, -2]}"#, "counts[1]"),
        ("/shops/2/orders", r#"{"counts": []} x"#, "trailing"),
        ("/shops/2/orders", "", "EOF"),
        ("/shops/two/orders", r#"{"counts": []}"#, "shop"),
    ] {
        let reply = post(path, body).await;
        assert_eq!((reply.status, &reply.json()["request_id"]), (422, &json!(reply.header("x-request-id"))));
        assert!(reply.text().contains(detail), "{}", reply.text());
    }
    assert_eq!(gateway.call("POST", "/shops/2/orders").signed().await.status, 403);
}

#[tokio::test]
async fn a_scope_is_read_whole_and_under_the_gateways_prefix() {
    let gateway = Gateway::for_services("", "").await;
    let gateway =
        gateway.site.with_variable("FRONTDOOR_GATEWAY__AUTH__HEADER_PREFIX", "X-Who-").start().await;
    let scopes = Endpoint::raw("GET", "/", async |call: Call, _| {
        format!("{:?}", ["read", "not admin", "admin", ""].map(|scope| call.has_scope(scope)))
    });
    let _service =
        gateway.serves("a", Service::new("s", "1.0.0").identity_prefix("X-Who-").endpoint(scopes)).await;
    let token = hs256(json!({"scp": ["read", "not admin"]}));
    assert_eq!(gateway.get("/").bearer(&token).await.text(), "[true, true, false, false]");
}

#[tokio::test]
async fn a_name_that_a_gateway_would_refuse_is_an_error_at_once() {
    let error = Service::new("s", "1.0.0").region("eu ").run_until(std::future::pending()).await.unwrap_err();
    assert!(error.to_string().starts_with("the region: it must be"), "{error}");
}

#[tokio::test]
async fn a_panic_is_one_500_that_gives_nothing_away() {
    let gateway = Gateway::for_services("", "").await;
    let _service = gateway.serves("a", Service::new("s", "1.0.0").endpoint(misbehave())).await;
    for path in ["/panic", "/error"] {
        let reply = gateway.call("DELETE", path).signed().await;
        assert_eq!((reply.status, &reply.json()["detail"]), (500, &json!("The service failed.")));
    }
    until("the heartbeat tells", async || gateway.instances().await[0]["error_rate"] == 1.0).await;
    assert_eq!(gateway.call("DELETE", "/").signed().await.status, 204);
    assert!(!gateway.log_text().contains("service left"));
}

#[tokio::test]
async fn each_of_the_four_cancellations_reaches_the_handler() {
    let mut gateway =
        Gateway::for_services("shutdown_grace: 0s", "payload_limits: {max_request_bytes_per_call: 8}").await;
    let (reports, mut reported) = mpsc::unbounded_channel();
    let service = Service::new("s", "1.0.0").endpoint(waiting("/", &reports));
    let _service = gateway
        .serves("a", service.endpoint(waiting("/short", &reports).timeout(Duration::from_millis(50))))
        .await;
    let mut next = async || soon(reported.recv()).await.unwrap();

    let client = tokio::spawn(gateway.get("/").signed().try_head());
    next().await;
    client.abort();
    assert_eq!(next().await, Some(Reason::ClientDisconnected));

    assert_eq!(gateway.get("/short").signed().await.status, 504);
    assert_eq!([next().await, next().await], [None, Some(Reason::Timeout)]);

    let (mut sender, body) = channel_body();
    let reply = tokio::spawn(gateway.call("POST", "/").signed().body(body).into_future());
    next().await;
    sender.send_data("more than eight".into()).await.unwrap();
    assert_eq!((reply.await.unwrap().status, next().await), (413, Some(Reason::PayloadLimitExceeded)));

    let _client = tokio::spawn(gateway.get("/").signed().try_head());
    next().await;
    gateway.signal(Signal::TERM);
    assert_eq!(next().await, Some(Reason::Shutdown));
    assert!(gateway.exit().await.success());
}

#[tokio::test]
async fn the_most_specific_timeout_wins_and_also_cuts_a_body_that_stalls() {
    let overrides = "services: {service_name: s, endpoints: {path: /configured, timeout_seconds: 1}}";
    let gateway =
        Gateway::for_services("routes: {type: microservice, path: /, timeout: 200ms}", overrides).await;
    let (reports, _reported) = mpsc::unbounded_channel();
    let stalling = Endpoint::raw("GET", "/stalls", async |_, _| {
        Body::from_stream(futures_util::stream::pending::<std::io::Result<String>>())
    });
    let own = waiting("/{own}", &reports).timeout(Duration::from_millis(400));
    let service =
        Service::new("s", "1.0.0").endpoint(waiting("/", &reports)).endpoint(own).endpoint(stalling);
    let _service = gateway.serves("a", service).await;
    for (path, limit) in [("/", "200ms"), ("/own", "400ms"), ("/configured", "1s")] {
        assert_eq!(gateway.get(path).signed().await.status, 504);
        gateway.logs(&format!("nothing moved for {limit}")).await;
    }
    assert!(soon(gateway.get("/stalls").signed().head().await.into_body().collect()).await.is_err());
}

#[tokio::test]
async fn a_buffered_endpoint_gets_whole_bodies_within_the_payload_limits() {
    let route = "routes: {type: microservice, path: /, max_request_bytes: 1GiB}";
    let gateway = Gateway::for_services(route, "payload_limits: {max_request_bytes_per_call: 1MiB}").await;
    let measure = |path| {
        Endpoint::raw("POST", path, async |call, body| {
            let length = body.collect().await.unwrap().to_bytes().len();
            format!("{length} {:?}", call.headers().get("content-length"))
        })
    };
    let service = Service::new("s", "1.0.0")
        .endpoint(measure("/streamed"))
        .endpoint(measure("/buffered").streaming(false));
    let _service = gateway.serves("a", service).await;
    let chunked = |path, chunks| {
        let pieces = std::iter::repeat_n(&[0; 1 << 16][..], chunks).map(Ok::<_, std::convert::Infallible>);
        gateway.call("POST", path).signed().body(Body::from_stream(futures_util::stream::iter(pieces)))
    };
    assert_eq!(chunked("/buffered", 16).await.text(), r#"1048576 Some("1048576")"#);
    assert_eq!(chunked("/buffered", 17).await.status, 413);
    assert_eq!(chunked("/streamed", 32).await.text(), "2097152 None");
}

#[tokio::test]
async fn endpoints_come_and_go_while_the_service_runs() {
    let (gateway, service) = (Gateway::for_services("", "").await, Service::new("s", "1.0.0"));
    let handle = service.handle();
    let _service = gateway.serves("a", service).await;
    let becomes = async |status| {
        until("it changes", async || gateway.get("/new/1").signed().await.status == status).await
    };
    handle.register(saying("GET", "/new/{id}", "")).unwrap();
    becomes(200).await;
    handle.register(saying("GET", "/NEW/{other}", "").requiring("x")).unwrap();
    becomes(403).await;
    assert!(handle.withdraw("GET", "/new/{id}"));
    becomes(404).await;
    gateway.lists(&["a healthy"]).await;

    assert!(handle.register(saying("GET", "/{", "")).is_err());
    let twice =
        Service::new("s", "1.0.0").endpoint(saying("GET", "/{a}", "")).endpoint(saying("GET", "/{b}", ""));
    assert_eq!(
        twice.embed().await.unwrap_err().to_string(),
        "GET /{b}: another endpoint takes the same requests"
    );
}

#[tokio::test]
async fn a_drain_that_outlasts_its_grace_cancels_what_is_left() {
    let (gateway, (reports, mut reported)) = (Gateway::for_services("", "").await, mpsc::unbounded_channel());
    let service = Service::new("s", "1.0.0")
        .endpoint(waiting("/", &reports))
        .shutdown_grace(Duration::from_millis(100));
    let running = gateway.serves("a", service).await;
    let reply = tokio::spawn(gateway.call("POST", "/").signed().into_future());
    soon(reported.recv()).await;
    running.stop().await;
    assert_eq!((reported.recv().await.unwrap(), reply.await.unwrap().status), (Some(Reason::Shutdown), 502));
}

//! Which service, version and instance a request gets to.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use frontdoor_sdk::{Endpoint, Health, Service, Unserved};
use http::StatusCode;
use serde_json::json;

use crate::support::*;

fn named(name: &str, version: &str, text: &str) -> Service {
    Service::new(name, version).endpoint(saying("GET", "/{**rest}", text))
}

/// What a few of these requests get: each text, or else the status.
async fn reached(call: impl Fn() -> Call) -> String {
    let mut answers = BTreeSet::new();
    for _ in 0..6 {
        let reply = call().signed().await;
        answers.insert(if reply.status == 200 {
            reply.text().replace('"', "")
        } else {
            reply.status.to_string()
        });
    }
    Vec::from_iter(answers).join(" ")
}

#[tokio::test]
async fn misses_are_told_apart_and_only_after_authentication() {
    let routes = "routes: [{type: microservice, path: /late, service: late}, {type: microservice, path: /}]";
    let gateway = Gateway::for_services(routes, "").await;
    let service = Service::new("billing", "1.0.0").endpoint(saying("GET", "/invoices/{id:int}", "one"));
    let running = gateway.serves("a", service).await;
    for (method, path, status) in [
        ("GET", "/Invoices/7/", 200),
        ("HEAD", "/invoices/7", 200),
        ("GET", "/invoices/seven", 404),
        ("GET", "/invoices/7/lines", 404),
        ("PUT", "/invoices/7", 405),
        ("GET", "/late", 503),
    ] {
        assert_eq!(gateway.call(method, path).await.status, 401);
        assert_eq!(gateway.call(method, path).signed().await.status, status, "{method} {path}");
    }
    assert_eq!(gateway.call("PUT", "/invoices/7").signed().await.header("allow"), "GET, HEAD");
    let head = gateway.call("HEAD", "/invoices/7").signed().http2(true).await;
    assert_eq!((head.header("content-length"), head.text()), ("5", String::new()));

    running.stop().await;
    assert_eq!(reached(|| gateway.get("/invoices/7")).await, "503");
    assert_eq!(reached(|| gateway.get("/other")).await, "404");
}

#[tokio::test]
async fn the_first_to_register_an_endpoint_owns_it_under_an_implied_route() {
    let gateway = Gateway::for_services("", "").await;
    assert_eq!(gateway.admin("GET", "/table").await.json()[0]["name"], "(implied)");
    let first = gateway.serves("a", named("first", "1.0.0", "first")).await;
    let second = named("second", "1.0.0", "second").endpoint(saying("GET", "/own", "second"));
    let _second = gateway.serves("b", second).await;
    gateway.logs("service second 1.0.0: GET /{**rest} belongs to first").await;
    assert_eq!(
        [reached(|| gateway.get("/x")).await, reached(|| gateway.get("/own")).await],
        ["first", "second"]
    );
    first.stop().await;
    assert_eq!(reached(|| gateway.get("/x")).await, "503");
}

#[tokio::test]
async fn a_pattern_rewrites_the_path_and_its_host_names_the_service() {
    let route = "{type: microservice, path: '^/doctor(/api/.*)', is_regex: true, headers: {X-Env: test},
                  translates_to: 'http://doctor.platform.local$1', intercept_errors: true}";
    let gateway = Gateway::for_services(&format!("routes: {route}"), "").await;
    let describe = async |request: axum::extract::Request| {
        let field = |name| match Vec::from_iter(request.headers().get_all(name))[..] {
            [only] => only.to_str().unwrap(),
            _ => "-",
        };
        let seen =
            ["host", "x-env", "x-forwarded-prefix", "x-stellaops-tenant", "authorization", "te"].map(field);
        ([("location", "/api/next"), ("keep-alive", "5")], format!("{} {}", request.uri(), seen.join(" ")))
    };
    let app = axum::Router::new().route("/api/{x}", axum::routing::get(describe));
    let _service = gateway.serves("a", Service::new("Doctor", "1.0.0").app(app)).await;
    let call = |path| {
        gateway.get(path).signed().host("a.test").header("x-stellaops-tenant", "forged").header("te", "gzip")
    };
    let reply = call("/doctor/api/a%20b?q=1").await;
    assert_eq!(reply.text(), "/api/a%20b?q=1 a.test test /doctor acme - -");
    assert_eq!([reply.header("location"), reply.header("keep-alive")], ["/doctor/api/next", ""]);
    assert_eq!(call("/_/1/0/0/_/doctor/api/a").await.header("location"), "/_/1/0/0/_/doctor/api/next");
    assert_eq!(call("/doctor/api/a/b").await.json()["detail"], "There is nothing at this path.");

    let question =
        json!({"url": "/doctor/api/x", "headers": {"authorization": format!("Bearer {}", hs256(json!({})))}});
    let explained = gateway.admin("POST", "/explain").json(question).await.json();
    assert_eq!(explained["upstream_url"], "service://doctor/api/x");
    assert_eq!(explained["endpoint"], "* /{**path} of doctor 1.0.0");
    assert_eq!(explained["headers_added"]["x-env"], "(set by the route)");
}

#[tokio::test]
async fn versions_are_reached_by_header_or_path_with_the_accuracy_of_the_route() {
    let route = |name| format!("{{type: microservice, path: /{name}, version_accuracy: {name}}}");
    let routes = format!(
        "routes: [{}, {{type: static_file, path: /file, translates_to: router.yaml}}]",
        ["patch", "minor", "major"].map(route).join(", ")
    );
    let gateway = Gateway::for_services(&routes, "").await;
    let mut running = Vec::new();
    for version in ["1.2.1", "1.2.3", "1.3.0", "1.1.9", "3.0.0-rc.1", "2.1.0"] {
        running.push(gateway.serves(version, named("s", version, version)).await);
    }
    gateway.finds_all_equally_near().await;
    for (path, header, expected) in [
        ("/patch", Some("1.2.1"), "1.2.1"),
        ("/minor", Some("1.2.1"), "1.2.1 1.2.3"),
        ("/_/1/2/1/_/major", Some("2.1.0"), "1.2.1 1.2.3 1.3.0"),
        ("/patch", None, "2.1.0"),
        ("/major", Some("3.0.0-rc.1"), "3.0.0-rc.1"),
        ("/patch", Some("1.2.2"), "404"),
        ("/patch", Some("latest"), "400"),
        ("/_/1/2/1/_/file", None, "404"),
        ("/_/1/2/1/_/_/1/2/1/_/patch", None, "404"),
    ] {
        let call =
            || header.iter().fold(gateway.get(path), |call, wish| call.header("x-service-version", wish));
        assert_eq!(reached(call).await, expected, "{path} {header:?}");
    }
    assert_eq!(gateway.get("/patch").signed().await.header("vary"), "x-service-version");

    running.pop().unwrap().stop().await;
    assert_eq!(reached(|| gateway.get("/patch")).await, "1.3.0");
    assert_eq!(reached(|| gateway.get("/_/2/1/0/_/patch")).await, "503");
    for (default, expected) in [("1.1.9", "1.1.9"), ("9.0.0", "503")] {
        gateway
            .site
            .write("routes.d/s.yaml", format!("services: {{service_name: s, default_version: {default}}}"));
        until("the default applies", async || reached(|| gateway.get("/patch")).await == expected).await;
    }
}

#[tokio::test]
async fn the_nearest_region_with_a_usable_instance_serves_and_equals_share() {
    let gateway = Gateway::for_services("region: eu, neighbor_regions: uk", "").await;
    let (mut handles, mut running) = (Vec::new(), Vec::new());
    for (id, region) in [("eu1", "EU"), ("eu2", "eu"), ("uk", "uk"), ("us", "us")] {
        let service = named("s", "1.0.0", id).region(region);
        handles.push(service.handle());
        running.push(gateway.serves(id, service).await);
    }
    gateway.finds_all_equally_near().await;
    handles[0].set_health(Health::Degraded);
    gateway.lists(&["eu1 degraded", "eu2 healthy", "uk healthy", "us healthy"]).await;
    for (handle, expected) in handles.iter().zip(["eu1 eu2", "eu2", "uk", "us"]) {
        until(expected, async || reached(|| gateway.get("/").header("x-region", "us")).await == expected)
            .await;
        handle.set_health(Health::Unhealthy);
    }
    until("none is left", async || reached(|| gateway.get("/")).await == "503").await;
}

#[tokio::test]
async fn an_instance_that_is_reachable_in_two_ways_is_called_in_the_preferred_one() {
    let flags = Gateway::free_ports_and(&["--gateway.transports=[tcp://127.0.0.1:0, udp://127.0.0.1:0]"]);
    let gateway = Site::new()
        .for_services("", "services: {service_name: s, default_transport: Udp}")
        .start_with(&flags)
        .await;
    let sized = Endpoint::raw("*", "/{bytes}", async |call, _| vec![0; call.param("bytes").unwrap()]);
    let service = Service::new("s", "1.0.0").endpoint(sized).gateway(&gateway.transport("udp").await);
    let _service = gateway.serves("a", service).await;
    gateway.lists(&["a healthy", "a healthy"]).await;
    assert_eq!(reached(|| gateway.get("/70000")).await, "502");
    gateway.logs("s a over udp").await;
    assert_eq!(gateway.call("POST", "/1").signed().body(vec![0; 70_000]).await.status, 200);
    gateway.site.for_services("", "");
    until("TCP is the default", async || gateway.get("/70000").signed().await.status == 200).await;
}

#[tokio::test]
async fn a_request_moves_on_only_when_that_is_safe() {
    let gateway = Gateway::for_services("", "").await;
    let unserved = |path, how: Unserved| Endpoint::raw("*", path, move |_, _| async move { how });
    let near = Service::new("s", "1.0.0").endpoint(unserved("/declined", Unserved::Declined));
    let _near = gateway.serves("near", near.endpoint(unserved("/failed", Unserved::Failed))).await;
    assert_eq!(gateway.get("/declined").signed().await.status, 503);
    assert_eq!(gateway.get("/failed").signed().await.status, 502);
    let far =
        Service::new("s", "1.0.0").region("far").endpoint(Endpoint::raw("*", "/{x}", async |_, body| body));
    let _far = gateway.serves("far", far).await;
    for (method, path, expected) in
        [("POST", "/declined", "body"), ("PUT", "/failed", "body"), ("POST", "/failed", "502")]
    {
        assert_eq!(reached(|| gateway.call(method, path).body("body")).await, expected, "{method} {path}");
    }
}

#[tokio::test]
async fn the_breaker_opens_on_failures_of_the_service_alone_and_closes_after_a_trial() {
    let (gateway, status) = (Gateway::for_services("", "").await, Arc::new(AtomicU16::new(500)));
    let current = status.clone();
    let endpoint = Endpoint::raw("*", "/", move |_, body| {
        let status = StatusCode::from_u16(current.load(Ordering::Relaxed)).unwrap();
        async move { axum::body::to_bytes(body, 64).await.map_or(StatusCode::BAD_GATEWAY, |_| status) }
    });
    let _service = gateway.serves("a", Service::new("s", "1.0.0").endpoint(endpoint)).await;
    let breaker =
        async || gateway.admin("GET", "/services").await.json()["s"]["versions"][0]["breaker"].clone();
    for _ in 0..25 {
        let head = format!("POST / HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {}\r\n", hs256(json!({})));
        let mut client = Raw::connect(gateway.address).await;
        assert!(
            client
                .send(head + "transfer-encoding: chunked\r\n\r\n1\r\na\r\nzz")
                .await
                .head()
                .await
                .contains(" 400 ")
        );
    }
    assert_eq!((reached(|| gateway.get("/")).await, breaker().await), ("500".into(), json!("closed")));

    status.store(504, Ordering::Relaxed);
    until("it opens", async || gateway.get("/").signed().await.status == 503).await;
    assert_eq!(
        (breaker().await, gateway.metric("frontdoor_service_breaker_open").await),
        (json!("open"), 1.0)
    );
    status.store(200, Ordering::Relaxed);
    assert_eq!(gateway.get("/").signed().await.header("retry-after"), "5");
    until("it closes", async || gateway.get("/").signed().await.status == 200).await;
    assert_eq!(breaker().await, "closed");
}

#[tokio::test]
async fn readiness_waits_for_the_required_services_and_names_them() {
    let gateway =
        Gateway::for_services("required_services: ['policy.platform.local:8080', audit-web]", "").await;
    let missing = async || gateway.get("/health/ready").await.json()["detail"].clone();
    let _engine = gateway.serves("e", Service::new("policy-engine", "1.0.0")).await;
    let _audit = gateway.serves("a", Service::new("audit", "1.0.0")).await;
    assert_eq!(missing().await, "These required services are missing: policy.platform.local:8080.");
    assert_eq!(
        [gateway.get("/health/live").await.status, gateway.get("/x").signed().await.status],
        [200, 503]
    );
    let policy = gateway.serves("p", Service::new("policy-gateway", "1.0.0")).await;
    assert_eq!(
        [gateway.get("/health/ready").await.status, gateway.get("/x").signed().await.status],
        [200, 404]
    );
    policy.stop().await;
    gateway.answers("/health/ready", 503).await;
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused_with_their_key() {
    for (file, expected) in [
        (
            "{type: microservice, path: /a, translates_to: 'http://s/b'}",
            "translates_to: a service gets the whole path",
        ),
        ("{type: microservice, path: /a, connection_pool: {warm: 1}}", "connection_pool: it has no effect"),
        ("{type: static_files, path: /a, translates_to: x, service: s}", "service: it has no effect"),
        ("services: {service_name: s, default_version: 1.10}", "default_version: expected three numbers"),
        ("services: {service_name: s, token: ''}", "token: it is empty"),
        ("services: [{service_name: s}, {service_name: S}]", "services[1].service_name: an earlier service"),
        ("services: {service_name: main}", "already taken by router.yaml"),
        ("services: {service_name: s, endpoints: {path: /a}}", "endpoints[0]: it has no effect"),
        (
            "services: {service_name: s, endpoints: {path: '/a/:id', timeout_seconds: 1}}",
            "path: a parameter is written",
        ),
    ] {
        let complaint =
            Site::new().main_file("services: {service_name: main}").routes(file).complaint(&["check"]).await;
        assert!(complaint.contains(expected), "{complaint}");
    }
}

//! An edge, its nodes, and versions.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::extract::Request;
use futures_util::future::join_all;
use futures_util::{SinkExt, StreamExt};
use http::StatusCode;
use http_body_util::BodyExt;
use serde_json::{Value, json};

use crate::support::*;

const TRUSTING: &str = "trusted_gateways: 127.0.0.1";

/// An edge and a node from one file, with an instance of version 1.0.1 at `url`.
async fn both_hops(route: &str, auth: &str, url: impl std::fmt::Display) -> (Gateway, Gateway) {
    let (_held, name) = unused_port();
    let site = Site::hello(route, auth, &[instance(url, "1.0.1", name)]);
    tokio::join!(site.start_edge(), site.start_node(name))
}

#[tokio::test]
async fn each_accuracy_reaches_its_versions() {
    let node = Backend::echo().await;
    let instances =
        ["1.2.1", "1.2.3", "1.3.0", "1.1.9", "2.1.0"].map(|version| instance("http://a", version, &node));
    let all = ["/hello/1/2/1/x?q", "/hello/1/2/3/x?q", "/listed/x?q"];
    for (accuracy, count) in [("major", 3), ("minor", 2), ("patch", 1)] {
        let route =
            format!("version_accuracy: {accuracy}, default_version: 1.2.1, proxy_routes: {{/listed: 1.3.0}}");
        let edge = Site::hello(&route, "", &instances).start_edge().await;
        assert_eq!(edge.reached_by("/_/1/2/1/_/x?q").await, all[..count], "{accuracy}");
        assert_eq!(edge.reached_by("/x?q").await, all[..count], "{accuracy}");
        let by_header = edge.hello("/").header("x-service-version", "2.1.0").await;
        assert_eq!(
            (&by_header.echoed()["target"], by_header.header("vary")),
            (&json!("/hello/2/1/0/"), "x-service-version")
        );
    }
}

#[tokio::test]
async fn what_is_unknown_is_404_and_what_is_known_but_down_is_503() {
    let (node, (_held, dead)) = (Backend::echo().await, unused_port());
    let instances = [instance("http://a", "1.0.0", &node), instance("http://a", "2.0.0", dead)];
    let edge =
        Site::hello("proxy_routes: {/three: 3.0.0}, auth: required", "", &instances).start_edge().await;
    for (path, status) in
        [("/_/1/0/0/_", 200), ("/_/2/0/0/_", 503), ("/_/3/0/0/_", 503), ("/_/4/0/0/_", 404), ("/", 503)]
    {
        assert_eq!(
            [edge.hello(path).signed().await.status, edge.hello(path).await.status],
            [status, 401],
            "{path}"
        );
    }
    assert_eq!(edge.get("/").host("other.test").await.status, 404);
    assert_eq!(edge.hello("/").signed().header("x-service-version", "one").await.status, 400);
    assert!(!edge.log_text().contains(":9100"), "no service is expected to dial in");
}

#[tokio::test]
async fn a_node_strips_one_whole_prefix_and_serves_only_that_version_and_its_own_instances() {
    let (backend, (_held, name)) = (Backend::echo().await, unused_port());
    let at = |base: &str, version, node: &str| instance(format!("{backend}/{base}"), version, node);
    let own = name.to_string();
    let instances = [
        at("one", "1.0.1", &own),
        at("ten", "1.0.10", &own.replace(':', ".:")),
        at("far", "1.0.1", "b"),
        at("far", "1.0.2", "b"),
    ];
    let node = Site::hello("proxy_routes: {/v1: 1.0.1}", "", &instances).start_node(name).await;
    assert_eq!(node.reached_by("/v1/v1/a%2Fb?q").await, ["/one/v1/a%2Fb?q"]);
    assert_eq!(node.reached_by("/hello/1/0/10").await, ["/ten/"]);
    assert_eq!(node.get("/v1/x").await.echoed()["headers"]["x-forwarded-prefix"], "/v1");
    for (path, status) in [
        ("/v10", 404),
        ("/hello/1/0/1x", 404),
        ("/hello/1/0/0", 404),
        ("/hello/1/0/2", 503),
        ("/_/1/0/10/_/v1", 404),
    ] {
        assert_eq!(node.get(path).await.status, status, "{path}");
    }
}

#[tokio::test]
async fn identity_crosses_both_hops_and_a_node_believes_only_its_edges() {
    let backend = Backend::echo().await;
    let route = "requiring_claims: {type: scope, value: read}, preserve_auth_headers: true";
    let auth = format!("{TRUSTING}, enable_tenant_override: true, approved_auth_passthrough_prefixes: /own");
    let (edge, node) = both_hops(route, &auth, &backend).await;
    let token = hs256(json!({"scope": "read", "tid": "a", "stellaops:allowed_tenants": "b"}));
    for (path, has_token) in [("/x", false), ("/own", true)] {
        let call = edge
            .hello(path)
            .bearer(&token)
            .header("x-tenant-id", "b")
            .header("x-stellaops-project", "forged");
        let seen = &call.header("x-forwarded-for", "10.9.9.9").await.echoed()["headers"];
        let names = [
            "x-stellaops-actor",
            "x-stellaops-tenant",
            "x-stellaops-project",
            "x-forwarded-host",
            "x-forwarded-for",
            "x-forwarded-prefix",
            "x-frontdoor-meant-for",
        ];
        assert_eq!(
            json!(names.map(|name| &seen[name])),
            json!(["ada", "b", null, "hello.test", "127.0.0.1, 127.0.0.1", null, null])
        );
        assert_eq!(seen["authorization"].is_string(), has_token);
    }
    assert_eq!(edge.hello("/x").signed().await.status, 403);
    let stranger =
        json!({"url": "/hello/1/0/1/x", "client": "10.0.0.1", "headers": {"X-Forwarded-For": "127.0.0.1"}});
    assert_eq!(node.admin("POST", "/explain").json(stranger).await.json()["status"], 403);

    let (edge, node) = both_hops("", "", &backend).await;
    for call in [edge.hello("/x").signed(), node.get("/hello/1/0/1/x").header("x-stellaops-actor", "root")] {
        assert_eq!(call.await.echoed()["headers"]["x-stellaops-actor"], Value::Null);
    }
    let (edge, node) = both_hops("", "trusted_gateways: 10.0.0.0/8", &backend).await;
    assert_eq!([edge.hello("/x").await.status, node.get("/hello/1/0/1/x").signed().await.status], [403, 403]);
}

#[tokio::test]
async fn a_clients_path_cannot_turn_one_prefix_into_another_or_escape_an_endpoints_claims() {
    let (backend, (_held, name), site) = (Backend::echo().await, unused_port(), Site::new());
    let instances = instance(&backend, "1.0.0", name);
    site.main_file(&format!(
        "gateway: {{auth: {{issuers: {SECRET_ISSUER}, {TRUSTING}}}}}
router:
  routes:
    hello: {{v_host: hello.test, proxy_routes: {{/a: 1.0.0, /a/again: 1.0.0}}}}
    vault: {{v_host: vault.test, proxy_routes: {{/a/vault: 1.0.0}}, auth: required}}
services:
  - {{service_name: hello, instances: {instances}, endpoints: {{path: '/admin/{{**rest}}', requiring_claims: {{type: admin}}}}}}
  - {{service_name: vault, instances: {instances}}}"
    ));
    let (edge, _node) = tokio::join!(site.start_edge(), site.start_node(name));
    for (path, status) in [
        ("/x", 200),
        ("/vault/x", 404),
        ("/vault%2Fx", 400),
        ("/../vault/1/0/0", 404),
        ("/admin/x", 401),
        ("/again/admin/x", 404),
        ("/admin%2Fx", 400),
    ] {
        assert_eq!(edge.hello(path).await.status, status, "{path}");
    }
    assert_eq!(
        edge.hello("/vault/x").header("x-frontdoor-meant-for", "vault 1.0.0 /a/vault/").await.status,
        400
    );
    assert_eq!(edge.hello("/admin/x").scoped("admin").await.status, 200);
    assert_eq!(edge.get("/x").host("vault.test").signed().await.echoed()["target"], "/x");
}

#[tokio::test]
async fn a_proof_names_the_url_with_its_version() {
    let (backend, key) = (Backend::echo().await, SigningKey::p256());
    let (edge, _node) = both_hops("auth: required", TRUSTING, &backend).await;
    let token = hs256(json!({"cnf": {"jkt": key.thumbprint()}}));
    for (url, status) in [("http://hello.test/_/1/0/1/_/x", 200), ("http://hello.test/x", 401)] {
        assert_eq!(
            edge.hello("/_/1/0/1/_/x").dpop(&token, &key.proof(&token, json!({"htu": url}))).await.status,
            status
        );
    }
}

#[tokio::test]
async fn streams_sockets_and_redirects_cross_both_hops() {
    let mirror = Backend::answering(async |request: Request| {
        let location = request.uri().query().unwrap_or("/").to_owned();
        ([("location", location)], request.into_body())
    });
    let mirror = mirror.await;
    let (edge, _node) = both_hops("", TRUSTING, &mirror).await;
    let (mut sender, body) = channel_body();
    let mut response = edge.call("POST", "/").host("hello.test").http2(true).body(body).head().await;
    for piece in ["one", "two"] {
        sender.send_data(piece.into()).await.unwrap();
        assert_eq!(soon(response.frame()).await.unwrap().unwrap().into_data().unwrap(), piece);
    }
    for (target, location) in [
        ("/x?/login".into(), "/login"),
        (format!("/x?{mirror}/login"), "/login"),
        ("/_/1/0/1/_/x?/login".into(), "/_/1/0/1/_/login"),
        ("/_/1/0/1/_/x?/_/1/0/1/_/login".into(), "/_/1/0/1/_/login"),
    ] {
        assert_eq!(edge.hello(&target).await.header("location"), location, "{target}");
    }

    let greeter = Backend::websocket(async |mut socket, head| {
        let heard = socket.next().await.unwrap().unwrap();
        socket
            .send(format!("{heard} {:?} {}", head.headers["x-stellaops-actor"], head.uri).into())
            .await
            .unwrap();
    });
    let greeter = greeter.await;
    let (edge, _node) = both_hops("auth: required", TRUSTING, &greeter).await;
    let (mut socket, _) = edge.hello(&format!("/ws?access_token={}", hs256(json!({})))).websocket().await;
    socket.send("hi".into()).await.unwrap();
    assert_eq!(soon(socket.next()).await.unwrap().unwrap().to_string(), r#"hi "ada" /ws"#);
}

#[tokio::test]
async fn a_request_moves_on_from_a_dead_node_and_from_a_node_whose_instance_is_dead() {
    let (backend, ports) = (Backend::echo().await, [(); 4].map(|()| unused_port()));
    let [dead_node, dead_instance, a, b] = ports.each_ref().map(|(_, address)| *address);
    let instances =
        [(backend.to_string(), dead_node), (format!("http://{dead_instance}"), a), (backend.to_string(), b)];
    let site = Site::hello("", "", &instances.map(|(url, node)| instance(url, "1.0.0", node)));
    let (edge, _a, _b) = tokio::join!(site.start_edge(), site.start_node(a), site.start_node(b));
    for number in 0..6 {
        let reply = edge.call("POST", "/").host("hello.test").body(number.to_string()).await;
        assert_eq!(reply.echoed()["body"], number.to_string());
    }
    assert_eq!(backend.counts().requests, 6);
    assert_eq!(edge.admin("GET", "/services").await.json()["hello"]["instances"][0]["status"], "unhealthy");

    let back = Backend::echo().at(&dead_node.to_string()).await;
    until("the node is used again", async || {
        edge.hello("/").await.status == 200 && back.counts().requests > 0
    })
    .await;
}

#[tokio::test]
async fn a_service_cannot_have_a_post_sent_twice() {
    let liar = Backend::answering(async |_| {
        (StatusCode::SERVICE_UNAVAILABLE, [("x-frontdoor-try-elsewhere", "1")], "mine")
    })
    .await;
    let ports = [(); 2].map(|()| unused_port());
    let site = Site::hello("", "", &ports.each_ref().map(|(_, node)| instance(&liar, "1.0.0", node)));
    let (edge, _a, _b) =
        tokio::join!(site.start_edge(), site.start_node(ports[0].1), site.start_node(ports[1].1));
    assert_eq!(
        (edge.call("POST", "/").host("hello.test").await.text(), liar.counts().requests),
        ("mine".into(), 1)
    );
}

#[tokio::test]
async fn a_breaker_cuts_off_one_version_and_explain_says_so() {
    let is_mended = Arc::new(AtomicBool::new(false));
    let flag = is_mended.clone();
    let node = Backend::answering(move |request: Request| {
        let fails = request.uri().path().starts_with("/hello/1/1/0") && !flag.load(Ordering::Relaxed);
        async move { if fails { StatusCode::BAD_GATEWAY } else { StatusCode::OK } }
    });
    let node = node.await;
    let mut instances =
        Vec::from(["1.0.0", "1.1.0", "2.0.0"].map(|version| instance("http://a", version, &node)));
    instances.push("{url: 'http://b', version: 1.0.0}".into());
    instances.push(format!("{{url: 'http://c', version: 1.0.0, proxy_host: '{node}', region: far}}"));
    let edge = Site::hello("", "", &instances).start_edge().await;
    for expected in [502; 20].into_iter().chain([503]) {
        assert_eq!(edge.hello("/_/1/1/0/_").await.status, expected);
    }
    edge.signal(rustix::process::Signal::HUP);
    edge.metric_reaches("frontdoor_config_reloads_total", 1.0).await;
    assert_eq!(edge.metric(r#"frontdoor_service_breaker_open{service="hello",version="1.1.0"}"#).await, 1.0);
    let versions = edge.admin("GET", "/services").await.json()["hello"]["versions"].take();
    assert_eq!(json!([0, 1, 2].map(|at| &versions[at]["breaker"])), json!(["closed", "open", "closed"]));

    let answer =
        edge.admin("POST", "/explain").json(json!({"url": "http://hello.test/_/1/0/0/_/x"})).await.json();
    let reasons = Vec::from_iter(
        answer["candidates"]
            .as_array()
            .unwrap()
            .iter()
            .map(|one| format!("{} {}", one["kept"], one["reason"])),
    );
    assert_eq!(
        (&answer["version"], &answer["upstream_url"]),
        (&json!("1.0.0"), &json!(format!("{node}/hello/1/0/0/x")))
    );
    for (reason, part) in
        reasons.iter().zip(["breaker", "out of reach", "no proxyHost", "nearer region", "true"])
    {
        assert!(reason.contains(part), "{reasons:?}");
    }
    let printed =
        edge.site.output(&["explain", "--router.edge_proxy_mode=true", "http://hello.test/_/9/0/0/_"]).await;
    assert!(
        printed.contains("version   9.0.0, with accuracy major\ndropped   1.0.0 at")
            && printed.contains("404"),
        "{printed}"
    );

    is_mended.store(true, Ordering::Relaxed);
    until("the trial passes", async || edge.hello("/_/1/1/0/_").await.status == 200).await;
    assert_eq!(edge.metric("frontdoor_service_breaker_open").await, 0.0);
}

/// The client sends half of a body, and each node closes on it.
async fn stall(edge: &Gateway, method: &str, nodes: &[&RawListener]) {
    let mut client = Raw::connect(edge.address).await;
    client.send(format!("{method} / HTTP/1.1\r\nhost: hello.test\r\ncontent-length: 2\r\n\r\na")).await;
    let close_on_it = async |node: &RawListener| {
        let mut impatient = node.accept().await;
        impatient.head().await;
        impatient.take(1).await;
    };
    join_all(nodes.iter().map(|node| close_on_it(node))).await;
    assert!(client.head().await.starts_with("http/1.1 502"));
}

#[tokio::test]
async fn clients_that_stall_open_no_breaker() {
    let node = RawListener::new().await;
    let edge = Site::hello("", "", &[instance("http://a", "1.0.0", &node)]).start_edge().await;
    for method in ["POST"; 25].into_iter().chain(["PUT"; 25]) {
        stall(&edge, method, &[&node]).await;
    }
    assert_eq!(edge.metric("frontdoor_service_breaker_open").await, 0.0);
}

#[tokio::test]
async fn a_stalled_request_that_moves_to_another_version_counts_against_neither() {
    let (old, new) = (RawListener::new().await, RawListener::new().await);
    let instances = [instance("http://a", "1.0.0", &old), instance("http://a", "1.0.1", &new)];
    let edge = Site::hello("", "", &instances).start_edge().await;
    for _ in 0..50 {
        stall(&edge, "PUT", &[&old, &new]).await;
    }
    assert_eq!(edge.metric("frontdoor_service_breaker_open").await, 0.0);
}

#[tokio::test]
async fn a_mistake_in_the_router_section_is_named() {
    for (route, instance, expected) in [
        ("default_version: 1.0", "", "router.routes.hello.default_version: expected three numbers"),
        ("proxy_routes: {v1: 1.0.0}", "", "proxy_routes: \"v1\": a path starts with a slash"),
        ("rate_limit: {max_requests: 0}", "", "router.routes.hello.rate_limit[0].max_requests"),
        ("translates_to: x", "", "unknown key"),
        ("", "{url: 'http://a', version: 1.0.0, proxy_host: 'a/b'}", "services[0].instances[0].proxy_host"),
    ] {
        let complaint = Site::hello(route, "", &[instance.into()]).complaint(&["check"]).await;
        assert!(complaint.contains(expected), "{complaint}");
    }
}

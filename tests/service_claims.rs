//! Claims from the Hello, the configuration and the authority.

use frontdoor_sdk::Service;
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

/// Of a few scopes, those that alone get this request through.
async fn opened_by(gateway: &Gateway, method: &str, path: &str) -> String {
    let mut opening = Vec::new();
    for scope in ["hello", "config", "authority"] {
        match gateway.call(method, path).scoped(&format!("route {scope}")).await.status {
            200 => opening.push(scope),
            403 => {}
            other => return other.to_string(),
        }
    }
    opening.join(" ")
}

#[tokio::test]
async fn the_configuration_replaces_the_hello_and_the_authority_both() {
    let (authority, answer) = Backend::publishing("not JSON");
    let authority = authority.await;
    let (site, route) =
        (Site::new(), "routes: {type: microservice, path: /, requiring_claims: {type: route}}");
    let url = format!("--gateway.auth.authority={{url: '{authority}/claims?key=secret', refresh: 50ms}}");
    let start = async || site.start_with(&Gateway::free_ports_and(&[&url])).await;
    let service = || Service::new("s", "1.0.0").endpoint(saying("*", "/{**rest}", "").requiring("hello"));
    site.for_services(route, "");
    let mut gateway = start().await;
    let _service = gateway.serves("a", service()).await;
    assert_eq!(
        (opened_by(&gateway, "GET", "/a/1").await, gateway.get("/a/1").await.status),
        ("503".into(), 401)
    );

    *answer.lock() = "[]".into();
    until("the Hello counts", async || opened_by(&gateway, "GET", "/a/1").await == "hello").await;
    assert_eq!(gateway.get("/a/1").scoped("hello").await.status, 403);
    let endpoints =
        "[{path: '/a/{**rest}', requiring_claims: {type: config}}, {path: /a/1, timeout_seconds: 5},
                      {path: /open, requiring_claims: []}]";
    site.for_services(route, &format!("services: {{service_name: S, endpoints: {endpoints}}}"));
    until("the configuration counts", async || opened_by(&gateway, "GET", "/a/1").await == "config").await;
    assert_eq!(opened_by(&gateway, "GET", "/open").await, "hello config authority");

    let entry = json!({"service_name": "s", "method": "GET", "path": "/a/{id}", "requiring_claims": [{"type": "authority"}]});
    *answer.lock() = json!([entry]).to_string();
    until("the authority counts", async || opened_by(&gateway, "GET", "/A/1/").await == "authority").await;
    assert_eq!(
        [opened_by(&gateway, "HEAD", "/a/1").await, opened_by(&gateway, "PUT", "/a/1").await],
        ["authority", "config"]
    );

    *answer.lock() =
        json!([{"service_name": "s", "method": "GET", "path": "{", "requiring_claims": []}]).to_string();
    gateway.logs("its last good answer stays").await;
    gateway.signal(Signal::KILL);
    gateway.exit().await;
    let gateway = start().await;
    let _service = gateway.serves("a", service()).await;
    assert_eq!(opened_by(&gateway, "GET", "/a/1").await, "authority");
    assert!(
        !(gateway.log_text() + &std::fs::read_to_string(site.path(".frontdoor/authority.json")).unwrap())
            .contains("secret")
    );
}

#[tokio::test]
async fn an_answer_stored_in_format_1_is_in_force_from_the_start() {
    let (site, (_reserved, address)) = (Site::new(), unused_port());
    let entry = json!({"service_name": "s", "method": "*", "path": "/", "requiring_claims": [{"type": "scope", "value": "authority"}]});
    let stored = json!({"version": 1, "url": format!("http://{address}/"), "overrides": [entry]});
    site.for_services("", "").write(".frontdoor/authority.json", stored.to_string());
    let gateway = site
        .start_with(&Gateway::free_ports_and(&[&format!("--gateway.auth.authority.url=http://{address}")]))
        .await;
    let _service = gateway.serves("a", Service::new("s", "1.0.0").endpoint(saying("GET", "/", ""))).await;
    assert_eq!(opened_by(&gateway, "GET", "/").await, "authority");
}

#[tokio::test]
async fn a_path_that_could_be_read_as_another_endpoint_or_override_is_refused() {
    let overrides =
        "services: {service_name: s, endpoints: {path: /hidden/page, requiring_claims: {type: config}}}";
    let gateway = Gateway::for_services("", overrides).await;
    let service = Service::new("s", "1.0.0").endpoint(saying("GET", "/{page}", ""));
    let _service =
        gateway.serves("a", service.endpoint(saying("GET", "/admin/users", "").requiring("hello"))).await;
    for (path, expected) in [
        ("/a%2Fb", "hello config authority"),
        ("//%61dmin/x/../USERS/", "hello"),
        ("/admin%2Fusers", "400"),
        ("/admin%5Cusers", "400"),
        ("/admin;x/users", "404"),
        ("/hidden%2fpage", "400"),
    ] {
        assert_eq!(opened_by(&gateway, "GET", path).await, expected, "{path}");
    }
}

#[tokio::test]
async fn a_request_meets_the_claims_of_the_version_that_serves_it() {
    let gateway = Gateway::for_services(
        "routes: {type: microservice, path: /, version_accuracy: minor, auth: optional}",
        "",
    )
    .await;
    let _open = gateway.serves("a", Service::new("s", "1.0.0").endpoint(saying("GET", "/", "open"))).await;
    let guarded =
        Service::new("s", "1.0.1").endpoint(saying("GET", "/", "guarded").requiring_value("scope", "hello"));
    let _guarded = gateway.serves("b", guarded).await;
    gateway.finds_all_equally_near().await;
    let mut seen = std::collections::BTreeSet::new();
    for _ in 0..8 {
        let reply = gateway.get("/").await;
        seen.insert(if reply.status == 200 { reply.text() } else { reply.status.to_string() });
    }
    assert_eq!(Vec::from_iter(seen), [r#""open""#, "401"]);
}

#[tokio::test]
async fn a_slow_upload_follows_a_rolling_deploy_but_not_to_other_claims() {
    let gateway = Gateway::for_services("", "").await;
    let service = |endpoint| Service::new("s", "1.0.0").endpoint(endpoint);
    let mut running = gateway.serves("first", service(saying("POST", "/", ""))).await;
    for (id, endpoint, status) in
        [("second", saying("POST", "/", ""), 200), ("third", saying("POST", "/", "").requiring("x"), 503)]
    {
        let (mut sender, body) = channel_body();
        let reply = tokio::spawn(gateway.call("POST", "/").signed().body(body).into_future());
        sender.send_data("x".into()).await.unwrap();
        gateway.metric_reaches("frontdoor_request_bytes_in_flight", 1.0).await;
        std::mem::replace(&mut running, gateway.serves(id, service(endpoint)).await).stop().await;
        drop(sender);
        assert_eq!(reply.await.unwrap().status, status);
    }
}

#[tokio::test]
async fn claims_that_guard_nothing_are_worth_a_warning() {
    let endpoints = ["/invoices/{id}", "/billing/{x}/{y}", "/billing/{**rest}"]
        .map(|path| format!("{{path: '{path}', requiring_claims: []}}"));
    let gateway = Gateway::for_services(
        "",
        &format!("services: {{service_name: s, endpoints: [{}]}}", endpoints.join(",")),
    )
    .await;
    let _service = gateway
        .serves("a", Service::new("s", "1.0.0").endpoint(saying("PUT", "/billing/invoices/{id:int}", "")))
        .await;
    let warning = "service s 1.0.0: the claims for * /invoices/{id} match no endpoint";
    gateway.logs(warning).await;
    assert_eq!(gateway.admin("GET", "/status").await.json()["warnings"], json!([warning]));
}

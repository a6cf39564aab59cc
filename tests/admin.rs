//! The admin listener, its guards, and who may read metrics.

use base64::Engine;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn with_no_token_only_direct_local_requests_are_served() {
    let gateway = Site::new().start().await;
    let status = || gateway.admin("GET", "/status");
    let own_origin = format!("http://{}", gateway.admin_address.unwrap());
    for (call, expected) in [
        (status(), 200),
        (status().host("localhost:9901").http2(true), 200),
        (status().header("origin", &own_origin).header("sec-fetch-site", "same-origin"), 200),
        (status().host("rebound.example"), 403),
        (status().header("x-forwarded-for", "203.0.113.7"), 403),
        (status().header("origin", "http://evil.example"), 403),
        (status().header("origin", "null"), 403),
        (status().header("sec-fetch-site", "same-site"), 403),
        (gateway.admin("GET", "/metrics").host("rebound.example"), 403),
        (gateway.admin("GET", "/nothing"), 404),
        (gateway.get("/status"), 404),
    ] {
        assert_eq!(call.await.status, expected);
    }
}

#[tokio::test]
async fn off_loopback_a_token_is_made_and_needed() {
    let site = Site::new();
    site.main_file("gateway: {listen: '127.0.0.1:0', admin: {listen: '0.0.0.0:0'}}");
    let gateway = site.start_with(&[]).await;
    let token = site.output(&["token", "--admin"]).await;
    let basic =
        format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(format!("anyone:{token}")));
    let status = || gateway.admin("GET", "/status").host("gateway.example");
    for (call, expected) in [
        (gateway.admin("GET", "/status"), 401),
        (status().bearer("wrong"), 401),
        (status().bearer(&token), 200),
        (status().header("authorization", &basic), 200),
        (status().header("authorization", &basic).header("sec-fetch-site", "cross-site"), 403),
        (gateway.admin("GET", "/health/ready"), 200),
    ] {
        assert_eq!(call.await.status, expected);
    }
    // The listener stays where it is until a restart, and so must its guard.
    site.main_file("gateway: {listen: '127.0.0.1:0'}");
    gateway.logs("need a restart").await;
    assert!(!gateway.log_text().contains(&token));
    assert_eq!(
        (gateway.admin("GET", "/status").await.status, status().bearer(&token).await.status),
        (401, 200)
    );
}

#[tokio::test]
async fn public_metrics_are_for_local_clients_and_token_holders() {
    let gateway = Site::new().main_file("gateway: {admin: {token: letmein}}").start().await;
    let forwarded = || gateway.get("/metrics").header("x-forwarded-for", "203.0.113.7");
    assert!(gateway.get("/metrics").await.text().contains("frontdoor_requests_in_flight"));
    assert_eq!((forwarded().await.status, forwarded().bearer("letmein").await.status), (403, 200));
    gateway.site.main_file("gateway: {public_metrics: true}");
    until("metrics are public", async || forwarded().await.status == 200).await;
}

#[tokio::test]
async fn table_and_explain_show_the_routes_and_no_secret() {
    let (backend, site) = (Backend::echo().await, Site::new());
    site.main_file(&format!("gateway: {{auth: {{issuers: {SECRET_ISSUER}}}}}"));
    let extra = "name: api, auth: required, headers: {X-Key: s3cret}";
    let gateway = site
        .routes(&(proxy_route("/api", &backend, extra) + &proxy_route("/api/v2", &backend, "")))
        .start()
        .await;

    let table = gateway.admin("GET", "/table").await;
    let rows = table.json();
    assert_eq!(
        [&rows[0]["name"], &rows[0]["access"], &rows[0]["file"]],
        ["api", "token", "routes.d/routes.yaml"]
    );
    assert!(rows[1]["warnings"][0].as_str().unwrap().contains("never reached"));

    let token = hs256(json!({"tid": "acme"}));
    let question = json!({"method": "POST", "url": "/api/x?y=1", "headers": {"Authorization": format!("Bearer {token}")}});
    let explained = gateway.admin("POST", "/explain").json(question).await;
    let answer = explained.json();
    assert_eq!(
        [&answer["verdict"], &answer["tenant"], &answer["upstream_url"]],
        ["forward", "acme", &format!("{backend}/x?y=1")]
    );
    assert_eq!((&answer["headers_removed"], backend.counts().connections), (&json!(["authorization"]), 0));
    assert_eq!(gateway.metric("frontdoor_requests_total").await, 0.0);

    let shown = [table.text(), explained.text(), gateway.admin("GET", "/status").await.text()].concat();
    assert!(
        shown.contains("x-key") && ![SECRET, "s3cret", &token].iter().any(|secret| shown.contains(secret)),
        "{shown}"
    );
    for bad in [json!({}), json!({"url": "no path"}), json!({"url": "/", "headers": ["no colon"]})] {
        assert_eq!(gateway.admin("POST", "/explain").json(bad).await.json()["status"], 400);
    }
}

#[tokio::test]
async fn a_variable_in_an_upstreams_path_is_not_shown() {
    let site =
        Site::new().with_variable("HOOK", "http://hooks.test/s3cret").with_variable("HOST", "api.test");
    let gateway = site
        .routes(&(proxy_route("/hook", "${HOOK}", "") + &proxy_route("/", "http://${HOST}/v1", "")))
        .start()
        .await;
    let rows = gateway.admin("GET", "/table").await.json();
    assert_eq!(
        [&rows[0]["translates_to"], &rows[1]["translates_to"]],
        ["http://hooks.test/…", "http://api.test/v1"]
    );
    let explained = gateway.admin("POST", "/explain").json(json!({"url": "/hook/x"})).await;
    assert!(explained.text().contains("http://hooks.test/…/x") && !explained.text().contains("s3cret"));
}

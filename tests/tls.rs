//! HTTPS listeners.

use futures_util::{SinkExt, StreamExt};

use crate::support::*;

const HTTPS: &[&str] = &["--listen=https://127.0.0.1:0", "--admin-listen=127.0.0.1:0"];

/// Writes `<file>.pem` and `<file>.key`.
fn install(site: &Site, file: &str, authority: &Authority, name: &str) {
    let (certificate, key) = authority.issue(name);
    site.write(&format!("{file}.pem"), certificate).write(&format!("{file}.key"), key);
}

fn site(files: &[&str], extra: &str) -> Site {
    let pairs: Vec<_> = files.iter().map(|file| format!("{{cert: {file}.pem, key: {file}.key}}")).collect();
    let site = Site::new();
    site.main_file(&format!("gateway: {{tls: {{certificates: [{}]}}, {extra}}}", pairs.join(", ")));
    site
}

/// Whether the certificate that is shown for `name` is good for it, and is from this authority.
async fn is_trusted(gateway: &Gateway, name: &str, authority: &Authority) -> bool {
    gateway.get("/health").host(name).tls(authority).try_head().await.is_ok()
}

#[tokio::test]
async fn the_name_picks_the_certificate() {
    let (first, others, site) = (Authority::new(), Authority::new(), site(&["a", "wild", "exact"], ""));
    install(&site, "a", &first, "127.0.0.1");
    install(&site, "wild", &others, "*.shop.test");
    install(&site, "exact", &first, "eu.shop.test");
    let gateway = site.start_with(HTTPS).await;
    for (name, authority, expected) in [
        ("US.shop.test", &others, true),
        ("eu.shop.test", &first, true),
        ("127.0.0.1", &first, true),
        ("a.b.shop.test", &others, false),
    ] {
        assert_eq!(is_trusted(&gateway, name, authority).await, expected, "{name}");
    }
}

#[tokio::test]
async fn http1_http2_and_websockets_work_over_tls() {
    let (authority, site, echo) = (Authority::new(), site(&["a"], ""), Backend::echo().await);
    let chat = Backend::websocket_echo().await;
    install(&site, "a", &authority, "a.test");
    let gateway = site
        .routes(&(proxy_route("/ws", &chat, "") + &proxy_route("/", &echo, "host: 'a.test:443'")))
        .start_with(HTTPS)
        .await;
    let call = |path| gateway.get(path).host("a.test").tls(&authority);
    for http2 in [false, true] {
        let seen = call("/").http2(http2).body("x".repeat(100_000)).await.echoed();
        assert_eq!(
            [&seen["headers"]["x-forwarded-proto"], &seen["headers"]["content-length"]],
            ["https", "100000"]
        );
    }
    let (mut socket, _) = call("/ws").websocket().await;
    socket.send("secure".into()).await.unwrap();
    assert_eq!(soon(socket.next()).await.unwrap().unwrap(), "secure".into());

    let plain = gateway.get("/").await;
    assert_eq!((plain.status, plain.text().as_str()), (400, "This port speaks HTTPS.\n"));
    assert_eq!(site.output(&["health", &format!("--listen=https://{}", gateway.address)]).await, "ready");
}

#[tokio::test]
async fn a_renewal_is_picked_up_and_a_broken_pair_keeps_the_old_one_alone() {
    let (old, new, site) = (Authority::new(), Authority::new(), site(&["a", "b"], ""));
    install(&site, "a", &old, "a.test");
    install(&site, "b", &old, "b.test");
    let gateway = site.start_with(HTTPS).await;

    let (certificate, key) = new.issue("a.test");
    site.write("a.pem", certificate);
    install(&site, "b", &new, "b.test");
    until("b is renewed", async || is_trusted(&gateway, "b.test", &new).await).await;
    assert_eq!(gateway.logs("the key is not that of").await["file"], "a.pem");
    assert!(is_trusted(&gateway, "a.test", &old).await);
    assert_eq!(gateway.metric("frontdoor_config_file_broken").await, 1.0);

    site.write("a.key", &key);
    until("a is renewed", async || is_trusted(&gateway, "a.test", &new).await).await;
    gateway.metric_reaches("frontdoor_config_file_broken", 0.0).await;
    assert!(!gateway.log_text().contains(key.lines().nth(1).unwrap()));
}

#[tokio::test]
async fn a_start_needs_a_good_pair() {
    assert!(Site::new().complaint(HTTPS).await.contains("https:// needs gateway.tls.certificates"));
    let (authority, site) = (Authority::new(), site(&["a"], ""));
    assert!(site.complaint(HTTPS).await.contains("certificates[0]: cannot read a.pem"));
    install(&site, "a", &authority, "a.test");
    assert!(site.run(&["check"]).await.err.contains("gateway.tls has no effect"));
    assert!(
        site.write("a.key", authority.issue("a.test").1)
            .complaint(HTTPS)
            .await
            .contains("the key is not that of")
    );
}

#[tokio::test]
async fn a_handshake_that_stalls_is_cut_off() {
    let site = site(&["a"], "header_timeout: 200ms");
    install(&site, "a", &Authority::new(), "a.test");
    let gateway = site.start_with(HTTPS).await;
    assert_eq!(Raw::connect(gateway.address).await.send([22, 3, 1]).await.rest().await, "");
    gateway.metric_reaches("frontdoor_client_connections", 0.0).await;
}

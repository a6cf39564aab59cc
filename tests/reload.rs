//! Changes while the gateway runs, and what a restart remembers.

use std::fs;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

const BROKEN: &str = "routes: [{type: nonsense}]";

/// A route that answers 200 with no backend.
fn page(path: &str) -> String {
    format!("- {{type: static_file, path: {path}, translates_to: page.txt}}\n")
}

fn site() -> Site {
    let site = Site::new();
    site.write("page.txt", "page").routes(&page("/kept"));
    site
}

async fn file_status(gateway: &Gateway, file: &str) -> Value {
    let status = gateway.admin("GET", "/status").await.json();
    status["files"]
        .as_array()
        .unwrap()
        .iter()
        .find(|status| status["file"] == file)
        .cloned()
        .unwrap_or_default()
}

#[tokio::test]
async fn files_are_added_changed_and_removed() {
    let gateway = site().start().await;
    gateway.site.write("routes.d/new.yaml", page("/one"));
    gateway.answers("/one", 200).await;
    gateway.site.write("routes.d/new.yaml", page("/two"));
    gateway.answers("/two", 200).await;
    assert_eq!(gateway.get("/one").await.status, 404);
    fs::remove_file(gateway.site.path("routes.d/new.yaml")).unwrap();
    gateway.answers("/two", 404).await;
    assert_eq!(gateway.get("/kept").await.status, 200);
}

#[tokio::test]
async fn a_broken_file_keeps_its_last_good_version_and_stops_no_other() {
    let gateway = site().start().await;
    gateway
        .site
        .routes(BROKEN)
        .write("routes.d/never.yaml", page("/never") + "- 7")
        .write("routes.d/z.yaml", page("/new"));
    gateway.answers("/new", 200).await;
    assert_eq!((gateway.get("/kept").await.status, gateway.get("/never").await.status), (200, 404));
    assert_eq!(gateway.logs("nonsense").await["file"], "routes.d/routes.yaml");
    assert_eq!(file_status(&gateway, "routes.d/routes.yaml").await["serving"], "last_good");
    assert_eq!(file_status(&gateway, "routes.d/never.yaml").await["serving"], "nothing");
    assert_eq!(gateway.metric("frontdoor_config_file_broken").await, 2.0);

    gateway.site.routes(&page("/mended"));
    gateway.answers("/mended", 200).await;
    assert_eq!(gateway.metric(r#"frontdoor_config_file_broken{file="routes.d/routes.yaml"}"#).await, 0.0);
}

#[tokio::test]
async fn the_last_good_version_follows_the_files_that_it_names() {
    let site = Site::new();
    site.write("404.html", "old").routes("{type: not_found_page, path: /, translates_to: 404.html}");
    let gateway = site.start().await;
    site.routes(BROKEN);
    gateway.logs("nonsense").await;
    site.write("404.html", "new");
    until("the page is new", async || gateway.get("/").header("accept", "text/html").await.text() == "new")
        .await;
}

#[tokio::test]
async fn only_a_restart_with_stored_state_takes_a_broken_file() {
    let site = site();
    site.write("routes.d/never.yaml", BROKEN);
    assert!(site.complaint(Gateway::FREE_PORTS).await.contains("routes.d/never.yaml:1"));
    site.write("routes.d/never.yaml", "");
    drop(site.start().await);

    let gateway = site.routes(BROKEN).write("routes.d/later.yaml", BROKEN).start().await;
    assert_eq!(gateway.get("/kept").await.status, 200);
    gateway.logs("routes.d/later.yaml").await;
    drop(gateway);
    assert_eq!(
        site.start().await.get("/kept").await.status,
        200,
        "the last good version must be stored again"
    );
    assert!(site.complaint(&Gateway::free_ports_and(&["--strict"])).await.contains("routes.d/routes.yaml:1"));
    site.complaint(&["check"]).await;
}

#[tokio::test]
async fn a_restart_that_would_lose_a_route_is_refused() {
    let site = Site::new();
    site.routes(&proxy_route("/admin", "http://${BACKEND}", "auth: required"));
    drop(site.with_variable("BACKEND", "s3cret.test").start().await);
    assert!(!fs::read_to_string(site.path(".frontdoor/last-good-routes.json")).unwrap().contains("s3cret"));
    assert!(site.complaint(Gateway::FREE_PORTS).await.contains("BACKEND is not set"));
}

#[tokio::test]
async fn the_last_good_version_belongs_to_the_folder_however_that_is_spelled() {
    let site = site();
    drop(site.start().await);
    site.routes(BROKEN).write("other/routes.yaml", BROKEN);
    let with_folder = |flag| Gateway::free_ports_and(&[flag]);
    assert_eq!(
        site.start_with(&with_folder("--routes-dir=./routes.d/")).await.get("/kept").await.status,
        200
    );
    assert!(site.complaint(&with_folder("--routes-dir=other")).await.contains("other/routes.yaml:1"));
}

#[tokio::test]
async fn an_emptied_file_or_a_vanished_folder_drops_no_route() {
    let gateway = site().start().await;
    gateway.site.routes("\n").main_file("gateway: {routes_dir: typo}");
    gateway.logs("routes_dir: there is no such folder").await;
    gateway.site.main_file("{}");
    gateway.logs("it is empty now").await;
    assert_eq!(gateway.get("/kept").await.status, 200);
    fs::remove_dir_all(gateway.site.path("routes.d")).unwrap();
    gateway.logs("its folder is missing").await;
    assert_eq!(gateway.get("/kept").await.status, 200);
    assert!(gateway.site.complaint(Gateway::FREE_PORTS).await.contains("the routes folder is gone"));
    fs::create_dir(gateway.site.path("routes.d")).unwrap();
    gateway.answers("/kept", 404).await;
}

#[tokio::test]
async fn stored_format_1_opens_and_a_damaged_store_is_kept() {
    let site = site();
    let stored = json!({"version": 1, "folder": site.path("routes.d").canonicalize().unwrap(), "files": {"routes.yaml": page("/stored")}});
    site.routes(BROKEN).write(".frontdoor/last-good-routes.json", stored.to_string());
    assert_eq!(site.start().await.get("/stored").await.status, 200);

    site.write(".frontdoor/last-good-routes.json", "{\"vers");
    assert!(site.complaint(Gateway::FREE_PORTS).await.contains("it is damaged"));
    site.routes(&page("/kept")).start().await.logs("set aside").await;
    assert_eq!(
        fs::read_to_string(site.path(".frontdoor/last-good-routes.json.unreadable-1")).unwrap(),
        "{\"vers"
    );
}

#[tokio::test]
async fn a_taken_name_is_an_error_in_the_later_file() {
    let named = |path| format!("{{name: same, type: static_file, path: {path}, translates_to: page.txt}}");
    let gateway = site().write("routes.d/a.yaml", named("/a")).start().await;
    gateway.site.write("routes.d/b.yaml", named("/b"));
    assert_eq!(gateway.logs("already taken by routes.d/a.yaml").await["file"], "routes.d/b.yaml");
    assert_eq!(gateway.get("/b").await.status, 404);
    fs::remove_file(gateway.site.path("routes.d/a.yaml")).unwrap();
    gateway.answers("/b", 200).await;
}

#[tokio::test]
async fn a_swapped_data_link_is_followed_and_nothing_loads_twice() {
    let site = Site::new();
    site.write("page.txt", "page").write("routes.d/..1/a.yaml", page("/v1"));
    let gateway = site.link("routes.d/..data", "..1").link("routes.d/a.yaml", "..data/a.yaml").start().await;
    for version in [2, 3] {
        site.write(&format!("routes.d/..{version}/a.yaml"), page(&format!("/v{version}")));
        site.link("routes.d/..data_tmp", format!("..{version}"));
        fs::rename(site.path("routes.d/..data_tmp"), site.path("routes.d/..data")).unwrap();
        gateway.answers(&format!("/v{version}"), 200).await;
        assert_eq!(gateway.admin("GET", "/table").await.json().as_array().unwrap().len(), 1);
    }
}

#[tokio::test]
async fn a_file_that_is_truncated_and_rewritten_fails_no_request() {
    let gateway = site().start().await;
    let rewriting = async {
        for round in 0..8 {
            gateway.site.routes("");
            tokio::time::sleep(Duration::from_millis(200)).await;
            gateway.site.routes(&(page("/kept") + &page(&format!("/round{round}"))));
            tokio::time::sleep(Duration::from_millis(70)).await;
        }
        gateway.answers("/round7", 200).await;
    };
    let load = async {
        loop {
            assert_eq!(gateway.get("/kept").await.status, 200);
        }
    };
    tokio::select! {
        _ = rewriting => {}
        () = load => {}
    }
}

#[tokio::test]
async fn a_reload_keeps_connections_and_counts() {
    let backend = Backend::echo().await;
    let gateway =
        site().routes(&proxy_route("/api", &backend, "connection_pool: {max_size: 1}")).start().await;
    assert_eq!(gateway.get("/api").await.status, 200);
    gateway.site.write("routes.d/a.yaml", page("/new"));
    gateway.answers("/new", 200).await;
    assert_eq!((gateway.get("/api").await.status, backend.counts().connections), (200, 1));
    gateway.metric_reaches(r#"frontdoor_requests_total{route="/api",status="200"}"#, 2.0).await;

    gateway.site.routes("# nothing");
    until("the removed route's connection closes", async || backend.counts().open == 0).await;
    gateway.metric_reaches(r#"frontdoor_requests_total{route="/api""#, 0.0).await;
}

#[tokio::test]
async fn the_main_file_reloads_too_and_says_what_needs_a_restart() {
    let gateway = site().main_file("gateway: {}").start().await;
    gateway.site.main_file(&format!("gateway:\n  max_connections: 9\n  routes:\n  {}", page("/main")));
    gateway.answers("/main", 200).await;
    assert_eq!(gateway.logs("need a restart").await["keys"], "gateway.max_connections");

    gateway.site.main_file("gateway: {lisen: x}");
    assert_eq!(gateway.logs("did you mean listen").await["file"], "router.yaml");
    fs::remove_file(gateway.site.path("router.yaml")).unwrap();
    gateway.logs("router.yaml: cannot read it").await;
    gateway.site.write("routes.d/z.yaml", page("/new"));
    gateway.answers("/new", 200).await;
    assert_eq!(gateway.get("/main").await.status, 200);
}

#[tokio::test]
async fn sighup_reloads() {
    let gateway = site().start().await;
    gateway.signal(Signal::HUP);
    gateway.metric_reaches("frontdoor_config_reloads_total", 1.0).await;
    assert_eq!(gateway.get("/kept").await.status, 200);
}

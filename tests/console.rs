//! The console, in a real browser, on a gateway with real backends.

use serde_json::json;

use crate::support::*;

const MARKUP: &str = "<img src=x onerror=alert(1)>";

impl Browser {
    async fn press(&mut self, label: &str) {
        self.click(&format!("button[aria-label='{label}']")).await;
    }

    /// In light and in dark, and at a phone's width, where nothing may stick out.
    async fn looks_right(&mut self, page: &str) {
        for (width, scheme) in [(375, "light"), (1200, "dark"), (1200, "light")] {
            self.emulate(width, scheme).await;
            assert_eq!(
                self.evaluate("document.documentElement.scrollWidth <= innerWidth").await,
                true,
                "{page}"
            );
            self.screenshot(&format!("console-{page}-{width}-{scheme}")).await;
        }
        assert_eq!(self.evaluate("document.images.length").await, 1, "only the logo is an image");
    }

    async fn turn_to(&mut self, page: &str, text: &str) -> String {
        self.click(&format!("nav a[href='#{page}']")).await;
        self.shows(text).await
    }
}

#[tokio::test]
async fn each_page_shows_the_gateway_and_acts_on_it() {
    let Some(mut browser) = Browser::start().await else { return };
    let ((slow, gate), spare, site) = (Backend::gated().await, Backend::echo().await, Site::new());
    let apps = "apps: {name: notes, command: ['{frontdoor}', echo, --listen, '127.0.0.1:{port}']}";
    site.for_services("node_id: gateway-1", apps).routes(
        &[
            proxy_route("/api", &spare, "name: api, requiring_claims: {type: scope, value: read}"),
            proxy_route("/api/v2", &spare, &format!("name: '{MARKUP}'")),
            proxy_route("/shop", "director://shop", "name: shop"),
            "- {type: app, path: /notes, app: notes}\n- {type: microservice, path: /}".into(),
        ]
        .concat(),
    );
    let backends = format!("{{name: a, url: '{slow}', capacity: 2}}");
    site.write(
        "routes.d/shop.yaml",
        format!("directors: {{name: shop, dynamic: true, backends: {backends}}}"),
    );
    let gateway = site.start().await;
    let service = frontdoor_sdk::Service::new(MARKUP, "1.2.0").region("eu-west").endpoint(saying(
        "GET",
        &format!("/{MARKUP}"),
        "",
    ));
    let _service = gateway.serves("first", service.endpoint(saying("POST", "/invoices/{id}", ""))).await;

    browser.open(&format!("http://{}/", gateway.admin_address.unwrap())).await;
    browser.shows("The gateway is ready for traffic.").await;
    site.write("routes.d/typo.yaml", format!("type: '{MARKUP}'"));
    browser.shows(&format!("routes.d/typo.yaml:1: routes[0].type: unknown value \"{MARKUP}\"")).await;
    let has_curve = "/,0.00/.test(document.querySelector('.plot path:last-child')?.getAttribute('d'))";
    until("the chart has the traffic", async || {
        gateway.get("/api").scoped("read").await.status == 200 && browser.evaluate(has_curve).await == true
    })
    .await;
    browser.looks_right("overview").await;

    let routes = browser.turn_to("routes", "In match order").await;
    assert!([MARKUP, "it is never reached", "in all"].iter().all(|text| routes.contains(text)), "{routes}");
    browser.fill("[name=headers]", &format!("Authorization: Bearer {}", hs256(json!({"tid": MARKUP})))).await;
    browser.type_into("[name=url]", "/api/x").await;
    browser.key("Enter").await;
    let steps = browser.shows("refused\nClaimsAuthorize\n403: The token lacks scope=read.").await;
    assert!(
        steps.contains(&format!("The tenant is {MARKUP}.")) && steps.contains("skipped\nRouteDispatch"),
        "{steps}"
    );
    browser.looks_right("routes").await;
    browser.type_into("[name=filter]", "shop").await;
    browser.shows("1 of 5").await;

    let requests = [(); 3].map(|()| tokio::spawn(gateway.get("/shop").into_future()));
    assert!(browser.turn_to("directors", "1 of 128").await.contains("2 of 2"));
    browser.click("summary").await;
    browser.fill("[name=name]", "b").await;
    browser.type_into("[name=address]", "no-port").await;
    browser.key("Enter").await;
    browser.shows("port: it is missing.").await;
    browser.fill("[name=address]", &spare.address.unwrap().to_string()).await;
    browser.key("Enter").await;
    browser.shows("0 of 128").await;
    until("the chart has the wait", async || browser.evaluate(has_curve).await == true).await;
    browser.looks_right("directors").await;
    browser.press("Disable b").await;
    gateway.shop_has("/b", "/enabled", false).await;
    browser.shows("b is disabled.").await;
    browser.evaluate("window.confirm = () => true").await;
    browser.press("Drain a").await;
    gateway.shop_has("/a", "/state", "terminating").await;
    gate.add_permits(2);
    for request in requests {
        assert_eq!(request.await.unwrap().status, 200);
    }

    let services = browser.turn_to("services", "POST /invoices/{id}").await;
    assert!(
        [MARKUP, "Version 1.2.0", "eu-west", "healthy", "breaker closed"]
            .iter()
            .all(|text| services.contains(text)),
        "{services}"
    );
    browser.looks_right("services").await;

    // By keyboard alone, while the page keeps changing under it.
    browser.turn_to("apps", "The next request starts it.").await;
    for outcome in ["It will be paused in 0:5", "It will be stopped in", "The next request starts it."] {
        browser.key("Tab").await;
        browser.key("Enter").await;
        browser.shows(outcome).await;
        if outcome.contains("paused") {
            browser.looks_right("apps").await;
        }
    }
    assert_eq!(
        browser.complaints().await,
        ["400 (Bad Request)"]
            .map(|end| format!("Failed to load resource: the server responded with a status of {end}"))
    );
    drop(gateway);
    browser.shows("this page is out of date").await;
}

#[tokio::test]
async fn an_empty_gateway_says_what_to_do_and_the_token_is_the_password() {
    let Some(mut browser) = Browser::start().await else { return };
    let gateway = Site::new().with_variable("FRONTDOOR_GATEWAY__ADMIN__TOKEN", "letmein").start().await;
    assert_eq!(gateway.admin("GET", "/").await.status, 401);
    browser.open(&format!("http://admin:letmein@{}/", gateway.admin_address.unwrap())).await;
    browser.shows("frontdoor init").await;
    for page in ["routes", "directors", "services", "apps"] {
        browser.turn_to(page, &format!("No {page} yet")).await;
    }
    browser.looks_right("empty").await;
}

#[tokio::test]
async fn the_page_has_a_strict_policy_and_only_a_link_may_lead_to_it_from_elsewhere() {
    let gateway = Site::new().start().await;
    let policy = gateway.admin("GET", "/").await.header("content-security-policy").to_owned();
    assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"), "{policy}");
    for (path, destination, status) in
        [("/", "document", 200), ("/", "iframe", 403), ("/status", "document", 403)]
    {
        let call = gateway
            .admin("GET", path)
            .header("sec-fetch-site", "cross-site")
            .header("sec-fetch-dest", destination);
        assert_eq!(call.await.status, status, "{path} {destination}");
    }
}

//! The sentinel's status page.

use std::fs;
use std::process::{Command, Stdio};

use picket_drill::launch::{Process, Workdir};

use super::*;
use crate::sentinel::watching;

#[test]
fn names_stay_text_and_the_page_stays_small() {
    let [master, http] = ports();
    let sentinel =
        watching(&master).config(format!("http-port {}", http.number())).start().unwrap();
    let monitor = |name: &str| {
        sentinel.ask(["SENTINEL", "MONITOR", name, "127.0.0.1", &master.number().to_string(), "1"])
    };
    assert_eq!(monitor("<script>\"&"), "OK");
    assert_eq!(sentinel.ask("SENTINEL SET mymaster auth-pass hunter2"), "OK");
    for path in ["/", "/?group=%3Cscript%3E%22%26"] {
        let page = get(&http, path).1;
        assert_has(&page, "?group=%3Cscript%3E%22%26");
        assert!(
            !["<script", "hunter2", "://", "src="].iter().any(|text| page.contains(text)),
            "{page}"
        );
    }
    assert_has(&get(&http, "/metrics").1, r#"picket_group_paused{group="<script>\"&"} 0"#);
    assert!(!get(&http, "/?still").1.contains("refresh"));

    (0..20).for_each(|number| assert_eq!(monitor(&format!("group-{number}")), "OK"));
    let page = get(&http, "/").1;
    assert_eq!(page.matches("<h2>").count(), 20);
    assert_has(&page, "2 more");
}

#[test]
#[ignore = "needs Chromium"]
fn an_open_page_shows_a_failover_by_itself() {
    let ([http], profile) = (ports(), Workdir::new().unwrap());
    let mut group = lone_sentinel(format!("http-port {}", http.number()));
    let mut chromium = Command::new("chromium");
    chromium
        .args([
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--remote-debugging-port=0",
        ])
        // No name resolves, so the browser can load nothing but the page.
        .args([
            "--disable-background-networking",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ])
        .arg(format!("--user-data-dir={}", profile.path().display()))
        .arg(format!("http://{}/", http.addr()))
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    let _browser = Process::spawn(&mut chromium).expect("chromium");
    let debugging_port = || {
        fs::read_to_string(profile.path().join("DevToolsActivePort"))
            .ok()?
            .split_once('\n')?
            .0
            .parse()
            .ok()
    };
    let port: u16 =
        wait::until_ok("Chromium", PATIENCE * 2, || debugging_port().ok_or("no port")).unwrap();
    let await_title = |title: String| {
        let tabs = || Some(get_at(([127, 0, 0, 1], port).into(), "/json/list").1);
        wait::until_ok(&title, PATIENCE, || {
            tabs().filter(|tabs| tabs.contains(&title)).ok_or_else(|| tabs().unwrap())
        })
        .unwrap();
    };

    await_title(format!("mymaster at {}: Healthy", address(&group.servers[0])));
    group.servers[0].kill();
    await_title(format!(
        "mymaster at {}: Degraded",
        address(&group.servers[successor_of(&group, 0)])
    ));
    assert_has(&get(&http, "/").1, "it refused connections");
}

use super::*;
use crate::judge::Action;
use crate::plan::Overrides;

const HOSTILE: &str = "<script>alert(\"1\")</script> & ]]>";

/// Three writes, of which the second is lost, with 400ms of silence after it.
fn report(expect: &[&str]) -> Report {
    let mut plan = Plan::parse(&format!("name: '{HOSTILE}'\nsteps: [heal]"), "test").unwrap();
    let expect = expect.iter().map(|&assignment| assignment.into()).collect();
    plan.apply(&Overrides { expect, ..Overrides::default() }).unwrap();
    let write = |at| Operation::sample(at, at, Action::Add(at as i64), Outcome::Confirmed(None));
    let entry = |what| Entry { at: Duration::from_millis(5), what };
    let evidence = Evidence {
        during: Duration::ZERO..Duration::from_millis(500),
        entries: vec![
            entry(Happening::Fault { verb: "heal", text: HOSTILE.into(), hosts: Vec::new() }),
            entry(Happening::Resync { master: Host::Server(0), kind: Resync::Full }),
        ],
        impairments: Vec::new(),
        steps: Ok(()),
        recovery: Ok(()),
        crashes: Vec::new(),
        app: None,
        damage: Ok(Damage { lost: vec![1], ..Damage::default() }),
        equal_data: Ok(1),
    };
    let software = vec![(Host::Server(0), HOSTILE.into()), (Host::Sentinel(0), "S 1".into())];
    let setting = Setting { schedule: plan.steps.clone(), plan, seed: 3, software };
    Report::new(setting, evidence, [10, 50, 450].map(write).into())
}

fn failures(report: &Report) -> Vec<&'static str> {
    report.checks().into_iter().filter(|check| !check.passed).map(|check| check.id).collect()
}

#[test]
fn each_limit_admits_its_own_value_and_no_more() {
    for (met, missed, id) in [
        ("lost_writes=1", "lost_writes=0", "lost_writes"),
        ("max_outage=400ms", "max_outage=399ms", "outage"),
        ("max_full_resyncs=1", "max_full_resyncs=0", "resyncs"),
        ("min_failovers=0", "min_failovers=1", "failovers"),
    ] {
        assert!(report(&["lost_writes=any", met]).passed(), "{met}");
        assert_eq!(failures(&report(&["lost_writes=any", missed])), [id]);
    }
}

#[test]
fn each_kind_of_trouble_fails_a_drill_whose_file_does_not_mention_it() {
    type Spoil = fn(&mut Evidence);
    let troubles: [(&str, Spoil); 7] = [
        ("steps", |e| e.steps = Err("x".into())),
        ("recovery", |e| e.recovery = Err("x".into())),
        ("crashes", |e| e.crashes.push("x".into())),
        ("app", |e| e.app = Some(Ending { success: false, description: "x".into() })),
        ("equal_data", |e| e.equal_data = Err("x".into())),
        ("data", |e| e.damage = Err("x".into())),
        ("unexpected_writes", |e| e.damage = Ok(Damage { unexpected: 1, ..Damage::default() })),
    ];
    for (id, spoil) in troubles {
        let mut report = report(&["lost_writes=any"]);
        spoil(&mut report.evidence);
        assert_eq!(failures(&report), [id]);
    }
}

#[test]
fn users_text_stays_text_in_every_format() {
    let reports = [report(&[]), report(&[])];
    for markup in [html::render(&reports, None).unwrap(), junit::render(&reports, None).unwrap()] {
        assert!(
            markup.contains("alert(") && !markup.contains("<script") && !markup.contains("]]>")
        );
    }
    let json: serde_json::Value = serde_json::from_str(&json::render(&reports, None)).unwrap();
    assert_eq!(json["runs"][1]["name"], HOSTILE);
    assert_eq!(text::printable("a\x1b[2Jb\x07\r\n"), "ab  \n");
}

#[test]
fn json_keeps_its_shape() {
    let mut report = report(&[]);
    report.setting.plan.name = "sample".into();
    report.setting.software.remove(0);
    report.evidence.entries.remove(0);
    let phases = [None, None, Some(1), Some(2), Some(3)].map(|ms| ms.map(Duration::from_millis));
    let (from, to, cause) = (Host::Server(0), Host::Server(1), Some("switchover".into()));
    report.failovers.push(Failover { from, to, cause, start: Duration::ZERO, phases });
    insta::assert_snapshot!(json::render(&[report], None));
}

#[test]
fn percentiles_are_by_nearest_rank() {
    assert_eq!(Percentiles::of((1..=200).rev()).unwrap().values(), [1, 100, 180, 198, 200]);
    assert_eq!(Percentiles::of([7]).unwrap().values(), [7; 5]);
    assert_eq!(Percentiles::<u64>::of([]), None);
}

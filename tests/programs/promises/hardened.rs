//! Servers from which commands have been removed, without the sentinels being told.

use super::*;

const REMOVALS: [&str; 2] = ["rename-command CONFIG ''", "rename-command CLIENT ''"];

fn fails_over_and_rejoins(builder: GroupBuilder) {
    let mut group = started(builder);
    eventually_eq(|| [1, 2].map(|at| group.servers[at].ask("DBSIZE")), [WRITES as i64; 2]);
    group.servers[0].kill();
    let master = assert_recovers(&group);
    assert_ne!(master, 0);
    group.servers[0].start().unwrap();
    assert_eq!(assert_recovers(&group), master);
}

#[test]
fn a_failover_needs_neither_config_nor_client() {
    for durability in ["async", "quorum"] {
        fails_over_and_rejoins(with_durability(durability).server_config(REMOVALS.join("\n")));
    }
}

#[test]
#[ignore = "needs Redis 7.0"]
fn a_failover_of_stock_servers_needs_neither_config_nor_client() {
    for removal in REMOVALS {
        fails_over_and_rejoins(steady_group(Redis70).server_config(removal));
    }
}

#[test]
fn a_server_that_refuses_its_role_is_named_with_its_reason() {
    let mut group = started(
        with_durability("async")
            .replicas(1)
            .sentinels(1)
            .server_config("rename-command SLAVEOF ''"),
    );
    group.servers[0].kill();
    eventually("the refusal to be logged", || {
        group.sentinels[0].log().contains("refused its role: ERR unknown command")
    });
}

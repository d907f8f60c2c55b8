//! The routes of `http-port`.

mod metrics;
mod obstacle;
mod page;

use picket_daemon::http::{Request, Requests, Response, Status};
use picket_sentinel_core::{Condition, Endpoint, GroupView, Sentinel, ServerView};

pub(crate) use self::page::RecentEvents;
use crate::app::{App, Shared};

pub(crate) async fn serve(app: Shared, mut requests: Requests) {
    loop {
        requests.answer_next(|request| route(&mut app.borrow_mut(), request)).await;
    }
}

fn route(app: &mut App, request: &Request) -> Response {
    app.core.set_time(app.now());
    app.apply_effects();
    match request.path() {
        "/" => page::render(app, request),
        "/metrics" => metrics::collect(app).into(),
        "/ready" => Response::check(check_ready(app).map(|()| "ready")),
        "/master" => check_role(&app.core, request, "master", |group| vec![group.master_view()]),
        "/replica" => check_role(&app.core, request, "replica", |group| {
            group.replica_views().filter(|replica| replica.is_announced).collect()
        }),
        _ => Response::no_route(),
    }
}

/// Whether it can take part in a failover. Peers are not counted: they may be waiting for this one.
fn check_ready(app: &App) -> Result<(), &'static str> {
    if app.core.tilted_for().is_some() {
        Err("it is in TILT, and only watches")
    } else if app.is_store_failing {
        Err("it cannot store its state, and so casts no vote")
    } else if app.core.groups().any(GroupView::is_awaiting_contact) {
        Err("it has just started, and has yet to find a group's servers")
    } else {
        Ok(())
    }
}

/// Lists the servers that serve in a role, or with `node` checks one.
fn check_role(
    core: &Sentinel,
    request: &Request,
    role: &str,
    servers: fn(GroupView<'_>) -> Vec<ServerView>,
) -> Response {
    let group = match request.parameter("group") {
        Some(name) => core.group(&name),
        None => core.groups().next().filter(|_| core.groups().len() == 1),
    };
    let Some(group) = group else {
        return Response::text(Status::NotFound, "name a group that is watched here: ?group=NAME");
    };
    let node = match request.parameter("node").map(|node| Endpoint::parse_joined(&node)) {
        Some(None) => return Response::text(Status::BadRequest, "node must be HOST:PORT"),
        node => node.flatten(),
    };
    let passing: Vec<String> = servers(group)
        .iter()
        .filter(|server| server.condition == Condition::Serving)
        .filter(|server| node.as_ref().is_none_or(|node| *node == server.endpoint))
        .map(|server| server.endpoint.to_string())
        .collect();
    Response::check(if !group.reaches_majority() {
        Err("this sentinel is in a minority, and may have missed a failover".to_owned())
    } else if passing.is_empty() {
        Err(format!("no such {role} is serving"))
    } else {
        Ok(passing.join("\n"))
    })
}

use tokio::net::TcpStream;

use super::*;

/// Serves a free port on the test's own runtime, whose clock it can stop.
fn serve_free_port() -> (std::net::SocketAddr, Requests) {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, (daemon, requests)) = (listener.local_addr().unwrap(), mpsc::channel(1));
    listener.set_nonblocking(true).unwrap();
    tokio::spawn(accept(tokio::net::TcpListener::from_std(listener).unwrap().into(), daemon));
    (address, Requests(requests))
}

async fn rest_of(mut stream: TcpStream) -> String {
    let mut response = String::new();
    _ = stream.read_to_string(&mut response).await;
    response
}

async fn exchange(address: std::net::SocketAddr, request: &str) -> String {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(request.as_bytes()).await.unwrap();
    rest_of(stream).await
}

#[tokio::test]
async fn requests_get_their_status() {
    let (address, mut requests) = serve_free_port();
    tokio::spawn(async move {
        loop {
            requests.answer_next(|request| Response::check(request.parameter("a").ok_or(""))).await;
        }
    });
    let huge = format!("GET /{} HTTP/1.1\r\n\r\n", "x".repeat(MAX_REQUEST_BYTES));
    for (request, status, end) in [
        ("GET /x?b=1&a=%3C+%3E HTTP/1.1\r\nHost: x\r\n\r\n", "200", "\r\n\r\n< >\n"),
        ("OPTIONS /x HTTP/1.0\r\n\r\n", "503", "\r\n\r\n\n"),
        ("HEAD /live HTTP/1.1\r\n\r\n", "200", "close\r\n\r\n"),
        ("POST /live HTTP/1.1\r\nContent-Length: 1\r\n\r\nx", "405", "read-only\n"),
        ("*1\r\n$4\r\nPING\r\n", "400", "\n"),
        (&huge, "431", "too large\n"),
    ] {
        let response = exchange(address, request).await;
        assert!(response[9..].starts_with(status) && response.ends_with(end), "{response}");
    }
}

#[tokio::test]
async fn a_daemon_that_does_not_answer_is_live_and_nothing_else() {
    let (address, _unanswered) = serve_free_port();
    assert!(exchange(address, "GET /live HTTP/1.1\r\n\r\n").await.starts_with("HTTP/1.1 200"));
    assert!(exchange(address, "GET /ready HTTP/1.1\r\n\r\n").await.starts_with("HTTP/1.1 503"));
}

#[tokio::test]
async fn idle_connections_make_room_and_are_closed_in_time() {
    let (address, _requests) = serve_free_port();
    let (started, mut idle) = (tokio::time::Instant::now(), VecDeque::new());
    for _ in 0..MAX_CONNECTIONS {
        idle.push_back(TcpStream::connect(address).await.unwrap());
    }
    assert!(exchange(address, "GET /live HTTP/1.1\r\n\r\n").await.ends_with("live\n"));
    assert_eq!(rest_of(idle.pop_front().unwrap()).await, "");
    assert!(started.elapsed() < CONNECTION_TIME);

    tokio::time::pause();
    assert_eq!(rest_of(idle.pop_back().unwrap()).await, "");
    assert!(started.elapsed() >= CONNECTION_TIME);
}

#[test]
fn a_label_cannot_forge_a_sample() {
    let mut metrics = Metrics::default();
    metrics
        .family("a_total", "Help.")
        .sample(&[("x", "\"} 1\nb\\"), ("y", "")], 2)
        .sample(&[], 0.5);
    assert_eq!(
        Response::from(metrics).body,
        "# HELP a_total Help.\n# TYPE a_total counter\na_total{x=\"\\\"} 1\\nb\\\\\",y=\"\"} 2\na_total 0.5\n"
    );
}

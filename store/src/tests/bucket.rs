//! An HTTP server on the loopback interface that answers the real S3 client as a test says, and records its requests.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::opening::open;
use crate::Store;
use crate::backend::Backend;
use crate::dispatcher::Dispatcher;

pub struct Reply {
    pub status: &'static str,
    pub body: String,
}

impl Reply {
    /// Without a code, the reply is a proxy's page.
    pub fn error(status: &'static str, code: &str) -> Self {
        let body = match code {
            "" => "<html>token</html>".to_owned(),
            code => format!("<Error><Code>{code}</Code><Region>eu-west-1</Region>token</Error>"),
        };
        Self { status, body }
    }
}

struct State {
    answer: Box<dyn FnMut(&str) -> Reply + Send>,
    requests: Vec<String>,
}

pub struct Bucket {
    pub endpoint: String,
    state: Arc<Mutex<State>>,
}

impl Bucket {
    pub async fn answering(status: &'static str, code: &'static str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let state = State { answer: Box::new(move |_| Reply::error(status, code)), requests: Vec::new() };
        let bucket =
            Self { endpoint: format!("http://{}", listener.local_addr().unwrap()), state: Arc::new(state.into()) };
        let state = bucket.state.clone();
        tokio::spawn(async move {
            loop {
                tokio::spawn(serve(listener.accept().await.unwrap().0, state.clone()));
            }
        });
        bucket
    }

    /// Sets the reply to each request line, and forgets the requests so far.
    pub fn answer(&self, answer: impl FnMut(&str) -> Reply + Send + 'static) {
        *self.state.lock() = State { answer: Box::new(answer), requests: Vec::new() };
    }

    /// The first line of each request.
    pub fn requests(&self) -> Vec<String> {
        self.state.lock().requests.clone()
    }

    pub fn backend(&self) -> Backend {
        // The server is its own proxy, so that a proxy in the machine's environment is not used.
        open("s3://pail", &[("AWS_ENDPOINT_URL", &self.endpoint), ("AWS_PROXY_URL", &self.endpoint)]).unwrap()
    }

    /// A store that hardly waits between attempts.
    pub fn store(&self) -> Store {
        Store::new(Dispatcher::new(self.backend(), Arc::default()).with_brief_backoff())
    }
}

async fn serve(socket: TcpStream, state: Arc<Mutex<State>>) -> std::io::Result<()> {
    let mut lines = BufReader::new(socket).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    let mut length = 0;
    while let Some(header) = lines.next_line().await?.filter(|line| !line.is_empty()) {
        length = header.strip_prefix("content-length: ").map_or(length, |length| length.parse().unwrap());
    }
    let mut socket = lines.into_inner();
    socket.read_exact(&mut vec![0; length]).await?;
    let Reply { status, body } = {
        let mut state = state.lock();
        state.requests.push(request.clone());
        (state.answer)(&request)
    };
    let head = format!("HTTP/1.1 {status}\r\nconnection: close\r\netag: 1\r\ncontent-length: {}\r\n\r\n", body.len());
    socket.write_all((head + if request.starts_with("HEAD") { "" } else { &body }).as_bytes()).await
}

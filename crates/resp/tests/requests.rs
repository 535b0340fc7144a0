use fastrand::Rng;
use redoubt_resp::{Limits, OwnedRequest, Parsed, Parser, ProtocolError, Request, encode_request};

/// Parses `input` as if it arrived `piece` bytes at a time.
fn parse(input: &[u8], piece: usize, limits: Limits) -> Result<Vec<OwnedRequest>, ProtocolError> {
    let (mut parser, mut start, mut arrived, mut requests) = (Parser::default(), 0, 0, Vec::new());
    loop {
        let mut spans = Vec::new();
        match parser.parse(&input[..arrived], start, limits, &mut spans)? {
            Parsed::Array { end } => {
                let request = Request::new(input, &spans);
                let [mut copied, mut owned, mut written] = [const { Vec::new() }; 3];
                request.encode(&mut copied);
                request.to_owned().as_request().encode(&mut owned);
                encode_request(&mut written, request.iter());
                assert_eq!([&copied, &owned], [&written; 2]);
                requests.push(request.to_owned());
                start = end;
            }
            Parsed::Inline { end, request } => {
                requests.push(request);
                start = end;
            }
            Parsed::Incomplete if arrived == input.len() => return Ok(requests),
            Parsed::Incomplete => arrived = input.len().min(arrived + piece),
        }
    }
}

#[test]
fn requests_read_the_same_however_they_are_cut() {
    let mut random = Rng::with_seed(1);
    let mut word =
        || (0..[0, 3, 12, 150][random.usize(..4)]).map(|_| random.u8(..)).collect::<Vec<u8>>();
    let mut sent: Vec<OwnedRequest> =
        (0..15).map(|count| (0..count).map(|_| word()).collect()).collect();
    let mut input = Vec::new();
    sent.iter().for_each(|request| encode_request(&mut input, request.as_request().iter()));
    input.extend_from_slice(b"SET k \"a b\"\r\nPING\n");
    sent.extend([["SET", "k", "a b"].iter().collect(), ["PING"].iter().collect()]);
    for piece in [1, 2, 7, 100, input.len()] {
        assert_eq!(parse(&input, piece, Limits::WIDEST).unwrap(), sent);
    }
}

#[test]
fn malformed_requests_are_named() {
    let long = "1".repeat(70_000);
    for (input, message) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*3000000000\r\n", "invalid multibulk length"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$9223372036854775807\r\n", "invalid bulk length"),
        ("*1\r\nfoo\r\n", "expected '$', got 'f'"),
        ("*1\r\n$1\r\nabc\r\n", "invalid CRLF in request"),
        ("set \"a\r\n", "unbalanced quotes in request"),
        (&long, "too big inline request"),
        (&format!("*{long}"), "too big mbulk count string"),
        (&format!("*1\r\n${long}"), "too big bulk count string"),
    ] {
        assert_eq!(parse(input.as_bytes(), 4096, Limits::WIDEST).unwrap_err().to_string(), message);
    }
}

#[test]
fn a_limit_is_refused_before_the_data_arrives() {
    assert_eq!(parse(b"*11\r\n", 1, Limits::UNAUTHENTICATED), Err(ProtocolError::TooManyArguments));
    assert_eq!(
        parse(b"*1\r\n$16385\r\n", 1, Limits::UNAUTHENTICATED),
        Err(ProtocolError::BulkTooLong)
    );
}

#[test]
fn damaged_input_gives_the_same_outcome_however_it_is_cut() {
    let mut random = Rng::with_seed(2);
    for _ in 0..5000 {
        let mut input = b"*2\r\n$3\r\nGET\r\n$10\r\n0123456789\r\n*1\r\n$4\r\nPING\r\n".to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..input.len());
            input[at] = *random.choice(b"*$\r\n-019\"x\0").unwrap();
        }
        assert_eq!(parse(&input, 1, Limits::WIDEST), parse(&input, input.len(), Limits::WIDEST));
    }
}

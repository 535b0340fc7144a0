//! Memory after deletions.

use crate::support::{Server, eventually};

#[test]
fn compaction_frees_sparse_pages_and_changes_no_data() {
    const KEPT: &str = "for n = 0, 59999, 10 do add(n) end";
    const ALL: &str = "for n = 0, 59999 do add(n) end";
    const DELETE: &str = "for n = 0, 59999 do if n % 10 > 0 then redis.call('del', n) end end";
    const ADD: &str = "local function add(n)
        local kind, text = math.floor(n / 10) % 7, string.rep('x', 900) .. n
        if kind == 0 then redis.call('set', n, text, 'pxat', 9000000000000)
        elseif kind == 1 then redis.call('set', n, text .. text)
        elseif kind == 2 then redis.call('hset', n, 'short', n, 'long', text)
        elseif kind == 3 then redis.call('rpush', n, n, text)
        elseif kind == 4 then redis.call('zadd', n, 1, 'short', 2, text)
        elseif kind == 5 then redis.call('sadd', n, n, text)
        else redis.call('hset', n, 'short', n) end
    end";
    let fill = |server: &Server, script: &str| {
        let mut eval = redis::cmd("EVAL");
        eval.arg(format!("{ADD} {script}")).arg(0).exec(&mut server.client().0).unwrap();
    };
    let (fresh, thinned) = (Server::start(""), Server::start(""));
    fill(&fresh, KEPT);
    fill(&thinned, ALL);
    let mut client = thinned.client();
    let mut resident = || client.info("used_memory_rss").parse::<usize>().unwrap();
    let full = resident();
    fill(&thinned, DELETE);
    eventually("half of the memory had gone back", || resident() < full / 2);
    assert_eq!(thinned.client().digest(), fresh.client().digest());
}

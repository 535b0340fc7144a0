use crate::transcript::check;

#[test]
fn zadd_obeys_its_conditions() {
    check(
        r#"
        ZADD z XX 1 a => 0
        EXISTS z => 0
        ZADD z 1 a 2 b => 2
        ZADD z GT CH 0 a 5 b => 1
        ZADD z NX INCR 1 a => nil
        ZADD z 1 c nan d => -ERR value is not a valid float
        ZINCRBY z inf a => "inf"
        ZINCRBY z -inf a => -ERR resulting score is not a number (NaN)
        ZRANGE z 0 -1 WITHSCORES => ["b" "5" "a" "inf"]
        "#,
    );
}

#[test]
fn every_kind_of_range_can_be_reversed_and_limited() {
    check(
        r#"
        ZADD z 1 a 2 b 3 c 4 d
        ZRANGE z 0 1 REV => ["d" "c"]
        ZRANGE z (4 -inf BYSCORE REV LIMIT 1 5 => ["b" "a"]
        ZRANGEBYLEX z (a [c => ["b" "c"]
        ZCOUNT z (1 (1 => 0
        ZREMRANGEBYSCORE z 2 (4 => 2
        HELLO 3
        ZRANGE z 0 -1 WITHSCORES => [["a" ,1] ["d" ,4]]
        ZREVRANK z a WITHSCORE => [1 ,1]
        "#,
    );
}

#[test]
fn plain_sets_join_in_with_a_score_of_one() {
    check(
        r#"
        ZADD z 2 a 3 b
        SADD s b c
        ZUNION 2 z s WEIGHTS 1 10 WITHSCORES => ["a" "2" "c" "10" "b" "13"]
        ZINTER 2 z s AGGREGATE MIN WITHSCORES => ["b" "1"]
        ZDIFFSTORE out 2 z s => 1
        "#,
    );
}

#[test]
fn a_waiting_pop_gets_the_lowest_member() {
    check(
        r#"
        b: BZPOPMIN z 0 =>
        ZADD z 2 b 1 a
        b: => ["z" "a" "1"]
        @effects => [ZADD z 2 b 1 a] [ZPOPMIN z]
        "#,
    );
}

#[test]
fn places_are_found_by_distance() {
    check(
        r#"
        GEOADD g 13.361389 38.115556 Palermo 15.087269 37.502669 Catania => 2
        ZSCORE g Palermo => "3479099956230698"
        GEOHASH g Palermo => ["sqc8b49rny0"]
        GEODIST g Palermo Catania km => "166.2742"
        GEOSEARCH g FROMLONLAT 15 37 BYRADIUS 200 km ASC WITHDIST => [["Catania" "56.4413"] ["Palermo" "190.4424"]]
        GEOSEARCHSTORE near g FROMMEMBER Catania BYBOX 100 100 km => 1
        GEOADD g 0 86 pole => -ERR invalid longitude,latitude pair 0.000000,86.000000
        "#,
    );
}

#[test]
fn sort_takes_weights_and_values_from_other_keys() {
    check(
        r#"
        SADD s a b c
        MSET w_a 3 w_b 1
        HSET h_a name Ann
        SORT s => -ERR One or more scores can't be converted into double
        SORT s BY w_* DESC LIMIT 0 2 GET # GET h_*->name => ["a" "Ann" "b" nil]
        SORT s ALPHA STORE out => 3
        LRANGE out 0 -1 => ["a" "b" "c"]
        "#,
    );
}

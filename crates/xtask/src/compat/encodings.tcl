
# The suite's checks of OBJECT ENCODING all apply, but for these, each given as type, name expected and name found.
# Since Redis 7.2 a small list or set is a listpack. And we name a string by what it holds, where Redis calls any that
# was edited in place raw.
set ::other_encodings {
    {list quicklist listpack}
    {set hashtable listpack}
    {string raw int}
    {string raw embstr}
}

rename assert_encoding assert_same_encoding
proc assert_encoding {expected key} {
    if {[list [r type $key] $expected [r object encoding $key]] ni $::other_encodings} {
        assert_same_encoding $expected $key
    }
}

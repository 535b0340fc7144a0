//! RESP2 and RESP3, parsed in place.

# Runs one file of Redis's tests/cluster or tests/sentinel, whose runner can neither skip a test nor count them.
# Arguments: the folder and the file's name without its ending, and then the names of the tests to skip.
set ::skipped [lassign $argv ::folder ::file]

proc report_like_the_main_suite {} {
    proc test {name body} {
        if {$name in $::skipped} {
            return [puts "\n\[skip\]: $name"]
        }
        uplevel 1 $body
        puts "\n\[ok\]: $name"
    }
    proc run_tests {} {
        set status [catch {source ../tests/$::file.tcl} problem]
        # A file may end early with a plain return.
        if {$status ni {0 2}} {
            puts "\n\[err\]: [string map {\n { }} $problem]\n$::errorInfo"
            foreach log [glob */log.txt] {
                puts "$log:\n[exec tail -n 25 $log]"
            }
        }
    }
    proc end_tests {} {
        puts "\nThe End"
    }
}

set argv {}
set runner [read [open tests/$::folder/run.tcl]]
eval [string map {"proc main " "report_like_the_main_suite\nproc main "} $runner]

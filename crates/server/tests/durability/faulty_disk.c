/* Loaded ahead of libc. It fails calls while a file such as "fail-write" exists in the folder
 * that FAULTY_DISK names, and keeps a journal there of what has been synced:
 *
 *   file INODE LENGTH            this much of the file is on the disk
 *   lost INODE                   a sync failed, so no more of it ever will be
 *   folder INODE NAME=INODE...   these names are on the disk
 *
 * Each file that it names gets a link in that folder, which keeps its contents and its number. */

#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { PATH_BYTES = 512, LINE_BYTES = 16384 };

static int fails(const char *call) {
    char path[PATH_BYTES];
    snprintf(path, sizeof path, "%s/fail-%s", getenv("FAULTY_DISK"), call);
    return access(path, F_OK) == 0;
}

static void keep(int folder, const char *name, unsigned long inode) {
    char link[PATH_BYTES];
    snprintf(link, sizeof link, "%s/%lu", getenv("FAULTY_DISK"), inode);
    linkat(folder, name, AT_FDCWD, link, AT_SYMLINK_FOLLOW);
}

static void record(const char *line, int length) {
    char path[PATH_BYTES];
    snprintf(path, sizeof path, "%s/journal", getenv("FAULTY_DISK"));
    int journal = open(path, O_WRONLY | O_APPEND | O_CREAT, 0600);
    syscall(SYS_write, journal, line, length);
    close(journal);
}

static int list(int folder, unsigned long inode, char *line) {
    int length = sprintf(line, "folder %lu", inode);
    DIR *entries = fdopendir(openat(folder, ".", O_RDONLY));
    for (struct dirent *entry; (entry = readdir(entries));) {
        if (entry->d_name[0] == '.') continue;
        keep(folder, entry->d_name, entry->d_ino);
        length += sprintf(line + length, " %s=%lu", entry->d_name, entry->d_ino);
    }
    closedir(entries);
    return length + sprintf(line + length, "\n");
}

int fsync(int file) {
    char line[LINE_BYTES], path[PATH_BYTES];
    struct stat status;
    fstat(file, &status);
    int failing = fails("sync"), length = 0;
    if (S_ISREG(status.st_mode)) {
        snprintf(path, sizeof path, "/proc/self/fd/%d", file);
        keep(AT_FDCWD, path, status.st_ino);
        length = failing ? sprintf(line, "lost %lu\n", status.st_ino)
                         : sprintf(line, "file %lu %ld\n", status.st_ino, status.st_size);
    } else if (!failing) {
        length = list(file, status.st_ino, line);
    }
    /* What is written while a sync runs is not covered by it. */
    usleep(300);
    record(line, length);
    errno = EIO;
    return failing ? -1 : 0;
}

int fdatasync(int file) { return fsync(file); }

ssize_t write(int file, const void *bytes, size_t count) {
    struct stat status;
    if (file > STDERR_FILENO && fstat(file, &status) == 0 && S_ISREG(status.st_mode) && fails("write")) {
        /* A disk that fills up takes part of a write first. */
        if (count > 16) return syscall(SYS_write, file, bytes, count / 2);
        errno = ENOSPC;
        return -1;
    }
    return syscall(SYS_write, file, bytes, count);
}

int rename(const char *from, const char *to) {
    if (!fails("rename")) return renameat(AT_FDCWD, from, AT_FDCWD, to);
    errno = EIO;
    return -1;
}

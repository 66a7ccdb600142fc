#pragma once

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include "client/calls.h"
#include "client/id_map.h"

/// Between the client's structures and those that programs know, for every front end alike.
namespace hither::client {

struct stat to_stat(const Attributes& attributes, const IdMap& users, const IdMap& groups);
struct statvfs to_statvfs(const Space& space);

/// `range` counts from the start of the file, and its length is not negative.
FileLock to_lock(const struct flock& range, std::uint64_t owner);

/// `operation` is that of flock.
FileLock to_whole_file_lock(int operation, std::uint64_t owner);

/// As F_GETLK does.
void describe_lock(const FileLock& held, struct flock& range);

/// As listxattr gives them.
std::string join_attribute_names(std::span<const std::string> names, bool is_privileged);

}  // namespace hither::client

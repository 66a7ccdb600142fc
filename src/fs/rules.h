#pragma once

#include <vector>

#include "fs/transaction.h"

/// The rules of POSIX, written once: a client applies each operation to its cache, and the server later
/// applies the same operation to its store. No I/O and no threads. Permissions are the front end's job.
namespace hither::fs {

/// An operation met a state other than the one that it was made for.
inline constexpr int kConflict = EBADE;

/// Applies the operation for `session`, or fails with ext4's errno and changes nothing.
Result<void> apply(Transaction& transaction, SessionId session, const proto::Operation& operation);

/// The inodes that an operation changes or makes, each once.
std::vector<InodeId> inodes_changed_by(const proto::Operation& operation);

/// Whether nobody but `session` has changed the file's content since `base`.
bool unchanged_by_others(const proto::Inode& file, const proto::Generation& base, SessionId session);

/// A session's id is public, since it is in generations. Only its client knows the secret.
SessionId session_with_secret(std::string_view secret);

/// The quota that a directory's entries count against.
QuotaId quota_inside(InodeId directory, const proto::Inode& record);

proto::Inode make_root(const proto::Time& now);

/// Set in an owner or group that stands for "whoever mounts the volume".
inline constexpr std::uint64_t kMounterId = std::uint64_t{1} << 32U;

}  // namespace hither::fs

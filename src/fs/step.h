#pragma once

#include <string>

#include "fs/transaction.h"

namespace hither::fs {

/// One operation being applied, with the moves that several kinds share. Private to src/fs.
struct Step {
  Transaction& transaction;
  SessionId session;
  std::uint64_t id;
  const proto::Time& now;

  /// Checks that the directory is one and has not been removed, and that the name is a legal one.
  Result<std::optional<Child>> find(InodeId directory, std::string_view name) const;

  /// Checks that `child` is what the operation meant to remove or replace, and that this is allowed.
  Result<void> check_victim(const Child& child, const proto::Victim& victim, bool as_directory) const;

  Result<QuotaId> quota_in(InodeId directory) const;

  /// Edits an inode and sets its change time.
  proto::Inode& touch(InodeId inode) const;

  /// Names this operation as the last to change the content.
  void stamp_generation(proto::Inode& record) const;

  /// These keep the directory's times and counts, and leave the child's link count to the caller.
  void attach(InodeId directory, const std::string& name, const Child& child) const;
  void detach(InodeId directory, std::string_view name, const Child& child) const;

  /// Takes a link from a child that has been detached.
  void unlink(const Child& child, bool open) const;
};

bool is_valid(const proto::Time& time);

Result<void> apply(const Step& step, const proto::Create& create);
Result<void> apply(const Step& step, const proto::Link& link);
Result<void> apply(const Step& step, const proto::Remove& remove);
Result<void> apply(const Step& step, const proto::Rename& rename);
Result<void> apply(const Step& step, const proto::SetAttributes& set);
Result<void> apply(const Step& step, const proto::SetExtendedAttribute& set);
Result<void> apply(const Step& step, const proto::Write& write);

}  // namespace hither::fs

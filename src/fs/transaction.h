#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "base/ids.h"
#include "base/result.h"
#include "fs/amount.h"
#include "proto/records.pb.h"

namespace hither::fs {

/// What a directory entry leads to.
struct Child {
  InodeId inode{};
  std::uint32_t type = 0;  ///< The S_IFMT bits.
};

/// A volume's tree as one operation sees it: a client's leased cache, or the server's store.
///
/// The rules first read and check, then call begin_changes(), and only then change anything. So nothing
/// after that point may fail, and nothing before it needs undoing.
class Transaction {
 public:
  virtual ~Transaction() = default;

  /// ESTALE if there is no such inode. The pointer lasts as long as the operation.
  virtual Result<const proto::Inode*> read(InodeId inode) = 0;
  virtual Result<std::optional<Child>> find(InodeId directory, std::string_view name) = 0;

  /// Gets ready for edit_manifest() with the same write.
  virtual Result<void> read_manifest(const proto::Write& write) = 0;

  virtual Result<void> begin_changes() = 0;

  /// Of an inode that has been read.
  virtual proto::Inode& edit(InodeId inode) = 0;
  virtual proto::Inode& add(InodeId inode) = 0;
  virtual void set_entry(InodeId directory, std::string_view name, std::optional<Child> child) = 0;

  /// Returns how many more bytes are allocated.
  virtual std::int64_t edit_manifest(const proto::Write& write) = 0;

  /// Counts against a quota, and those that it lies in. Whoever applies an operation has made sure of the
  /// room.
  virtual void charge(QuotaId quota, Amount amount) = 0;

  /// The inode has lost its last name. It stays only while somebody has it open.
  virtual void orphan(InodeId inode, bool open) = 0;
};

}  // namespace hither::fs

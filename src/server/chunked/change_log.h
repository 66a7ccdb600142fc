#pragma once

#include <functional>
#include <unordered_map>

#include "base/ids.h"
#include "proto/records.pb.h"
#include "server/sessions/records.h"

namespace hither::server {

/// Writes down, for watchers, what each commit changes and under which paths. An inode records only one of
/// its names, so this also keeps the index of those that have had several. Not thread-safe.
class ChangeLog {
 public:
  using FindInode = std::function<const proto::Inode*(InodeId)>;

  struct Name {
    InodeId directory{};
    std::string name;
  };

  /// What an operation is about to make unknowable.
  struct Before {
    std::uint32_t victim_mode = 0;
    bool victim_linked = false;
    std::optional<Name> only_name;  ///< Of a file that gets its second.
  };

  ChangeLog(Records& records, FindInode find) : records_(records), find_(std::move(find)) {}

  /// Round an operation. The second is only for one that applied.
  Before before(const proto::Operation& operation);
  void after(const proto::Operation& operation, const Before& before);

  /// Of an inode as it now is.
  void add(proto::Happening kind, const Name& name, InodeId inode);

  /// While it is, after() only keeps the index.
  void set_muted(bool muted) { muted_ = muted; }

  void write_out(const proto::Time& now);
  void roll_back();

  /// Whether the records' next commit has changes.
  [[nodiscard]] bool has_changes() const { return version_ == records_.next_version(); }

 private:
  void index_names(const proto::Operation& operation, const Before& before);
  void add_rename(const proto::Rename& rename, const Before& before);
  void add_under_each_name(proto::Happening kind, InodeId inode);
  proto::Changes::Change& add(proto::Happening kind, const Name& name, InodeId inode, std::uint32_t mode);
  std::uint32_t number_of(InodeId directory);

  Records& records_;
  FindInode find_;
  bool muted_ = false;
  std::vector<proto::Changes> parts_;
  std::unordered_map<InodeId, std::uint32_t> directories_;  // Of the last part, while none has moved.
  kv::Version version_ = 0;
  std::uint64_t parts_written_ = 0;  // For that version.
};

}  // namespace hither::server

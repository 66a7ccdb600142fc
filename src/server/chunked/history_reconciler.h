#pragma once

#include "server/chunked/tree.h"
#include "server/sessions/reconciler.h"

namespace hither::server {

/// Takes the base of a conflict copy from the volume's history.
class HistoryReconciler final : public Reconciler {
 public:
  /// A file's record at that version, as named_within() the session's reach. Nothing if it may not read it.
  using FileAsSeen = std::function<std::optional<proto::Inode>(InodeId, kv::Version)>;

  HistoryReconciler(Tree& tree, Records& records, SessionId session, proto::Session& record,
                    proto::Volume& volume, FileAsSeen file_as_seen)
      : Reconciler(tree, session, record, volume),
        tree_(tree),
        records_(records),
        file_as_seen_(std::move(file_as_seen)) {}

  /// A copy whose directory is gone then gets that path back, so that the policy judges it as it did before.
  void keep_paths() { keeps_paths_ = true; }

 private:
  InodeId shelter_for(InodeId directory) override;
  std::optional<proto::Inode> former_directory(InodeId directory);
  Result<void> apply_as_made(const proto::Operation& operation) override;
  Result<void> copy_base(const proto::Operation& operation, InodeId copy, Place& wanted) override;

  Tree& tree_;
  Records& records_;
  FileAsSeen file_as_seen_;
  bool keeps_paths_ = false;
};

}  // namespace hither::server

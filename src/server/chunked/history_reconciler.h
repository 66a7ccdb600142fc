#pragma once

#include "server/chunked/tree.h"
#include "server/sessions/reconciler.h"

namespace hither::server {

/// Takes the base of a conflict copy from the volume's history.
class HistoryReconciler final : public Reconciler {
 public:
  /// Whether the session may read the inode as it was at that version.
  using CouldRead = std::function<bool(InodeId, kv::Version)>;

  HistoryReconciler(Tree& tree, Records& records, SessionId session, proto::Session& record,
                    proto::Volume& volume, CouldRead could_read)
      : Reconciler(tree, session, record, volume),
        tree_(tree),
        records_(records),
        could_read_(std::move(could_read)) {}

  /// A copy whose directory is gone then gets that path back, so that the policy judges it as it did before.
  void keep_paths() { keeps_paths_ = true; }

 private:
  InodeId shelter_for(InodeId directory) override;
  std::optional<proto::Inode> former_directory(InodeId directory);
  Result<void> apply_as_made(const proto::Operation& operation) override;
  Result<void> copy_base(const proto::Operation& operation, InodeId copy, Place& wanted) override;

  Tree& tree_;
  Records& records_;
  CouldRead could_read_;
  bool keeps_paths_ = false;
};

}  // namespace hither::server

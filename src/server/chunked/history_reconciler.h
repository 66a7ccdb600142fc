#pragma once

#include "server/chunked/tree.h"
#include "server/sessions/reconciler.h"

namespace hither::server {

/// Takes the base of a conflict copy from the volume's history.
class HistoryReconciler final : public Reconciler {
 public:
  HistoryReconciler(Tree& tree, Records& records, SessionId session, proto::Session& record,
                    proto::Volume& volume)
      : Reconciler(tree, session, record, volume), tree_(tree), records_(records) {}

 private:
  Result<void> apply_as_made(const proto::Operation& operation) override;
  Result<void> copy_base(const proto::Operation& operation, InodeId copy, Place& wanted) override;

  Tree& tree_;
  Records& records_;
};

}  // namespace hither::server

#include <sys/stat.h>

#include "fs/limits.h"
#include "fs/step.h"

namespace hither::fs {

Result<void> apply(const Step& step, const proto::Link& link) {
  const InodeId directory{link.parent()};
  const InodeId inode{link.inode()};
  HITHER_ASSIGN(const auto taken, step.find(directory, link.name()));
  if (taken) {
    return fail(EEXIST);
  }
  HITHER_ASSIGN(const proto::Inode* record, step.transaction.read(inode));
  if (S_ISDIR(record->mode())) {
    return fail(EPERM);
  }
  if (record->links() == 0) {
    return fail(ENOENT);
  }
  if (record->links() >= kMaximumLinks) {
    return fail(EMLINK);
  }
  HITHER_ASSIGN(const QuotaId quota, step.quota_in(directory));
  if (raw(quota) != record->quota()) {
    return fail(EXDEV);
  }
  HITHER_TRY(step.transaction.begin_changes());

  step.attach(directory, link.name(), {.inode = inode, .type = record->mode() & S_IFMT});
  proto::Inode& linked = step.touch(inode);
  linked.set_links(linked.links() + 1);
  linked.set_linked(true);
  return {};
}

}  // namespace hither::fs

#include <sys/stat.h>

#include "fs/acl.h"
#include "fs/step.h"

namespace hither::fs {

Result<void> apply(const Step& step, const proto::SetAttributes& set) {
  const InodeId inode{set.inode()};
  HITHER_TRY(step.transaction.read(inode));
  if (!is_valid(set.accessed()) || !is_valid(set.modified())) {
    return fail(EINVAL);
  }
  HITHER_TRY(step.transaction.begin_changes());

  proto::Inode& record = step.touch(inode);
  if (set.has_mode()) {
    record.set_mode((record.mode() & S_IFMT) | (set.mode() & 07777));
    fit_acl_to_mode(record);
  }
  if (set.has_user()) {
    record.set_user(set.user());
  }
  if (set.has_group()) {
    record.set_group(set.group());
  }
  if (set.has_accessed()) {
    *record.mutable_accessed() = set.accessed();
  }
  if (set.has_modified()) {
    *record.mutable_modified() = set.modified();
  }
  return {};
}

}  // namespace hither::fs

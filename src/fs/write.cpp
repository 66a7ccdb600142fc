#include <sys/stat.h>

#include <algorithm>

#include "fs/limits.h"
#include "fs/rules.h"
#include "fs/step.h"

namespace hither::fs {

Result<void> apply(const Step& step, const proto::Write& write) {
  const InodeId inode{write.inode()};
  HITHER_ASSIGN(const proto::Inode* before, step.transaction.read(inode));
  if (!S_ISREG(before->mode())) {
    return fail(S_ISDIR(before->mode()) ? EISDIR : EINVAL);
  }
  std::uint64_t size = std::max(before->size(), write.minimum_size());
  for (const proto::Extent& extent : write.extents()) {
    if (extent.offset() > kMaximumFileSize) {
      return fail(EFBIG);
    }
    size = std::max(size, extent.offset() + extent.length());
  }
  if (std::max(size, write.size()) > kMaximumFileSize) {
    return fail(EFBIG);
  }
  if (!unchanged_by_others(*before, write.base(), step.session)) {
    return fail(kConflict);
  }
  HITHER_TRY(step.transaction.read_manifest(write));
  HITHER_TRY(step.transaction.begin_changes());

  const std::int64_t growth = step.transaction.edit_manifest(write);
  proto::Inode& record = step.touch(inode);
  record.set_allocated(record.allocated() + static_cast<std::uint64_t>(growth));
  record.set_size(write.has_size() ? write.size() : size);
  *record.mutable_modified() = step.now;
  step.transaction.charge(QuotaId{record.quota()}, {.bytes = growth});
  if (record.has_origin()) {
    record.mutable_origin()->clear_producer();
    record.mutable_origin()->clear_digest();
  }
  step.stamp_generation(record);
  return {};
}

}  // namespace hither::fs

#include <sys/stat.h>

#include "fs/limits.h"
#include "fs/rules.h"
#include "fs/step.h"

namespace hither::fs {
namespace {

/// Fails with `code` if `child` is `directory` or lies above it.
Result<void> check_not_above(const Step& step, const Child& child, InodeId directory, int code) {
  if (!S_ISDIR(child.type)) {
    return {};
  }
  for (std::size_t depth = 0; depth < kMaximumDepth; ++depth) {
    if (directory == child.inode) {
      return fail(code);
    }
    if (directory == kRootInode) {
      return {};
    }
    HITHER_ASSIGN(const proto::Inode* record, step.transaction.read(directory));
    directory = InodeId{record->parent()};
  }
  return fail(ELOOP);
}

Result<void> check(const Step& step, const proto::Rename& rename, const Child& source,
                   const std::optional<Child>& target) {
  if (raw(source.inode) != rename.inode()) {
    return fail(kConflict);
  }
  HITHER_TRY(step.transaction.read(source.inode));
  if (rename.parent() != rename.new_parent()) {
    HITHER_TRY(check_not_above(step, source, InodeId{rename.new_parent()}, EINVAL));
    if (target) {
      HITHER_TRY(
          check_not_above(step, *target, InodeId{rename.parent()}, rename.exchange() ? EINVAL : ENOTEMPTY));
    }
  }
  if (!target) {
    return {};
  }
  if (!rename.exchange()) {
    return step.check_victim(*target, rename.victim(), S_ISDIR(source.type));
  }
  if (raw(target->inode) != rename.victim().inode()) {
    return fail(kConflict);
  }
  HITHER_TRY(step.transaction.read(target->inode));
  return {};
}

/// The quota that the source comes under, if that is another. Only a lone file can take its usage along.
Result<std::optional<QuotaId>> new_quota(const Step& step, const proto::Rename& rename) {
  HITHER_ASSIGN(const QuotaId from, step.quota_in(InodeId{rename.parent()}));
  HITHER_ASSIGN(const QuotaId to, step.quota_in(InodeId{rename.new_parent()}));
  HITHER_ASSIGN(const proto::Inode* record, step.transaction.read(InodeId{rename.inode()}));
  if (from == to) {
    return std::nullopt;
  }
  if (rename.exchange() || S_ISDIR(record->mode()) || record->links() > 1) {
    return fail(EXDEV);
  }
  return to;
}

}  // namespace

Result<void> apply(const Step& step, const proto::Rename& rename) {
  const InodeId from{rename.parent()};
  const InodeId to{rename.new_parent()};
  if (rename.exchange() && rename.no_replace()) {
    return fail(EINVAL);
  }
  HITHER_ASSIGN(const auto source, step.find(from, rename.name()));
  if (!source) {
    return fail(ENOENT);
  }
  HITHER_ASSIGN(const auto target, step.find(to, rename.new_name()));
  if (target ? rename.no_replace() : rename.exchange()) {
    return fail(target ? EEXIST : ENOENT);
  }
  if (target && target->inode == source->inode) {
    return {};
  }
  HITHER_TRY(check(step, rename, *source, target));
  HITHER_ASSIGN(const auto quota, new_quota(step, rename));
  HITHER_TRY(step.transaction.begin_changes());

  if (quota) {
    proto::Inode& record = step.transaction.edit(source->inode);
    step.transaction.charge(*quota, Amount::of(record));
    step.transaction.charge(QuotaId{record.quota()}, -Amount::of(record));
    record.set_quota(raw(*quota));
  }
  step.detach(from, rename.name(), *source);
  if (target) {
    step.detach(to, rename.new_name(), *target);
    if (rename.exchange()) {
      step.attach(from, rename.name(), *target);
    } else {
      step.unlink(*target, rename.victim().open());
    }
  }
  step.attach(to, rename.new_name(), *source);
  return {};
}

}  // namespace hither::fs

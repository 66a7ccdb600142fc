#include <sys/stat.h>

#include "fs/acl.h"
#include "fs/limits.h"
#include "fs/step.h"

namespace hither::fs {
namespace {

Result<void> check_kind(const proto::Create& create) {
  switch (create.mode() & S_IFMT) {
    case S_IFLNK:
      if (create.target().size() > kMaximumTargetLength) {
        return fail(ENAMETOOLONG);
      }
      if (create.target().empty()) {
        return fail(ENOENT);
      }
      return create.target().contains('\0') ? fail(EINVAL) : Result<void>();
    case S_IFREG:
    case S_IFDIR:
    case S_IFIFO:
    case S_IFSOCK:
    case S_IFCHR:
    case S_IFBLK:
      return create.target().empty() ? Result<void>() : fail(EINVAL);
    default:
      return fail(EINVAL);
  }
}

}  // namespace

Result<void> apply(const Step& step, const proto::Create& create) {
  const InodeId directory{create.parent()};
  const Child child{.inode = InodeId{create.inode()}, .type = create.mode() & S_IFMT};
  HITHER_ASSIGN(const auto taken, step.find(directory, create.name()));
  if (taken) {
    return fail(EEXIST);
  }
  HITHER_TRY(check_kind(create));
  HITHER_ASSIGN(const proto::Inode* parent, step.transaction.read(directory));
  HITHER_ASSIGN(const QuotaId quota, step.quota_in(directory));
  HITHER_TRY(step.transaction.begin_changes());

  proto::Inode& record = step.transaction.add(child.inode);
  record.set_mode(child.type | (S_ISLNK(child.type) ? 0777 : create.mode() & 07777));
  if (!S_ISLNK(child.type) && !inherit_acl(*parent, record)) {
    record.set_mode(record.mode() & ~(create.umask() & 0777));
  }
  record.set_user(create.user());
  record.set_group(create.group());
  if ((parent->mode() & S_ISGID) != 0) {
    record.set_group(parent->group());
    record.set_mode(record.mode() | (S_ISDIR(child.type) ? S_ISGID : 0));
  }
  record.set_links(S_ISDIR(child.type) ? 2 : 1);
  record.set_device(create.device());
  record.set_quota(raw(quota));
  step.transaction.charge(quota, {.inodes = 1});
  step.stamp_generation(record);
  if (S_ISLNK(child.type)) {
    record.set_target(create.target());
    record.set_size(create.target().size());
  }
  *record.mutable_accessed() = *record.mutable_modified() = step.now;
  step.attach(directory, create.name(), child);
  return {};
}

}  // namespace hither::fs

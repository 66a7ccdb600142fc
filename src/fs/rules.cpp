#include "fs/rules.h"

#include <sys/stat.h>

#include <algorithm>

#include "base/bytes.h"
#include "chunk/digest.h"
#include "fs/step.h"

namespace hither::fs {

Result<void> apply(Transaction& transaction, SessionId session, const proto::Operation& operation) {
  if (!is_valid(operation.time())) {
    return fail(EINVAL);
  }
  const Step step{
      .transaction = transaction, .session = session, .id = operation.id(), .now = operation.time()};
  switch (operation.kind_case()) {
    case proto::Operation::kCreate:
      return apply(step, operation.create());
    case proto::Operation::kLink:
      return apply(step, operation.link());
    case proto::Operation::kRemove:
      return apply(step, operation.remove());
    case proto::Operation::kRename:
      return apply(step, operation.rename());
    case proto::Operation::kSetAttributes:
      return apply(step, operation.set_attributes());
    case proto::Operation::kSetExtendedAttribute:
      return apply(step, operation.set_extended_attribute());
    case proto::Operation::kWrite:
      return apply(step, operation.write());
    case proto::Operation::KIND_NOT_SET:
      break;
  }
  return fail(EINVAL);
}

std::vector<InodeId> inodes_changed_by(const proto::Operation& operation) {
  // The getter of a kind that is not set gives zeros.
  const proto::Rename& rename = operation.rename();
  std::vector<InodeId> inodes;
  for (const std::uint64_t number :
       {operation.create().inode(), operation.create().parent(), operation.link().inode(),
        operation.link().parent(), operation.remove().victim().inode(), operation.remove().parent(),
        rename.inode(), rename.parent(), rename.new_parent(), rename.victim().inode(),
        operation.set_attributes().inode(), operation.set_extended_attribute().inode(),
        operation.write().inode()}) {
    if (number != 0 && std::ranges::find(inodes, InodeId{number}) == inodes.end()) {
      inodes.push_back(InodeId{number});
    }
  }
  return inodes;
}

bool unchanged_by_others(const proto::Inode& file, const proto::Generation& base, SessionId session) {
  const proto::Generation& current = file.generation();
  return current.session() == raw(session) ||
         (current.session() == base.session() && current.operation() == base.operation());
}

SessionId session_with_secret(std::string_view secret) {
  return SessionId{read_big_endian<std::uint64_t>(chunk::Digest::of(secret).view())};
}

QuotaId quota_inside(InodeId directory, const proto::Inode& record) {
  return QuotaId{record.has_quota() ? raw(directory) : record.quota()};
}

proto::Inode make_root(const proto::Time& now) {
  proto::Inode root;
  root.set_mode(S_IFDIR | 0755);
  root.set_user(kMounterId);
  root.set_group(kMounterId);
  root.set_links(2);
  root.set_parent(raw(kRootInode));
  *root.mutable_accessed() = *root.mutable_modified() = *root.mutable_changed() = now;
  return root;
}

}  // namespace hither::fs

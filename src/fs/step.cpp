#include "fs/step.h"

#include <sys/stat.h>

#include "fs/names.h"
#include "fs/rules.h"

namespace hither::fs {

Result<std::optional<Child>> Step::find(InodeId directory, std::string_view name) const {
  HITHER_ASSIGN(const proto::Inode* record, transaction.read(directory));
  if (!S_ISDIR(record->mode())) {
    return fail(ENOTDIR);
  }
  if (record->links() == 0) {
    return fail(ENOENT);
  }
  HITHER_TRY(check_name(name));
  if (record->snapshots() != 0 && name == kShelfName) {
    return fail(EROFS);
  }
  return transaction.find(directory, name);
}

Result<void> Step::check_victim(const Child& child, const proto::Victim& victim, bool as_directory) const {
  if (raw(child.inode) != victim.inode()) {
    return fail(kConflict);
  }
  if (S_ISDIR(child.type) != as_directory) {
    return fail(as_directory ? ENOTDIR : EISDIR);
  }
  HITHER_ASSIGN(const proto::Inode* record, transaction.read(child.inode));
  if (record->entries() != 0 || record->snapshots() != 0) {
    return fail(ENOTEMPTY);
  }
  if (!unchanged_by_others(*record, victim.generation(), session)) {
    return fail(kConflict);
  }
  return {};
}

Result<QuotaId> Step::quota_in(InodeId directory) const {
  HITHER_ASSIGN(const proto::Inode* record, transaction.read(directory));
  return quota_inside(directory, *record);
}

proto::Inode& Step::touch(InodeId inode) const {
  proto::Inode& record = transaction.edit(inode);
  *record.mutable_changed() = now;
  return record;
}

void Step::stamp_generation(proto::Inode& record) const {
  record.mutable_generation()->set_session(raw(session));
  record.mutable_generation()->set_operation(id);
}

void Step::attach(InodeId directory, const std::string& name, const Child& child) const {
  transaction.set_entry(directory, name, child);
  proto::Inode& parent = touch(directory);
  *parent.mutable_modified() = now;
  parent.set_entries(parent.entries() + 1);
  parent.set_links(parent.links() + (S_ISDIR(child.type) ? 1 : 0));
  proto::Inode& record = touch(child.inode);
  record.set_parent(raw(directory));
  record.set_name(name);
}

void Step::detach(InodeId directory, std::string_view name, const Child& child) const {
  transaction.set_entry(directory, name, std::nullopt);
  proto::Inode& parent = touch(directory);
  *parent.mutable_modified() = now;
  parent.set_entries(parent.entries() - 1);
  parent.set_links(parent.links() - (S_ISDIR(child.type) ? 1 : 0));
}

void Step::unlink(const Child& child, bool open) const {
  proto::Inode& record = touch(child.inode);
  record.set_links(S_ISDIR(child.type) ? 0 : record.links() - 1);
  if (record.links() == 0) {
    transaction.orphan(child.inode, open);
  }
}

bool is_valid(const proto::Time& time) { return time.nanoseconds() < 1'000'000'000; }

}  // namespace hither::fs

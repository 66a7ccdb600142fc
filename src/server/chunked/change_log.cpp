#include "server/chunked/change_log.h"

#include <sys/stat.h>

#include <ranges>

#include "fs/limits.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

constexpr int kChangesInPart = 512;
constexpr std::size_t kMostNamesReported = 256;

InodeId victim_of(const proto::Operation& operation) {
  return InodeId{operation.remove().victim().inode() | operation.rename().victim().inode()};
}

}  // namespace

ChangeLog::Before ChangeLog::before(const proto::Operation& operation) {
  Before before;
  if (const proto::Inode* victim = victim_of(operation) == kNoInode ? nullptr : find_(victim_of(operation))) {
    before.victim_mode = victim->mode();
    before.victim_linked = victim->linked();
  }
  if (const proto::Inode* file = operation.has_link() ? find_(InodeId{operation.link().inode()}) : nullptr;
      file != nullptr && !file->linked()) {
    before.only_name = {InodeId{file->parent()}, file->name()};
  }
  return before;
}

void ChangeLog::after(const proto::Operation& operation, const Before& before) {
  index_names(operation, before);
  if (muted_) {
    return;
  }
  if (operation.has_create()) {
    const proto::Create& create = operation.create();
    add(proto::HAPPENING_CREATE, {InodeId{create.parent()}, create.name()}, InodeId{create.inode()});
  } else if (operation.has_link()) {
    const proto::Link& link = operation.link();
    add(proto::HAPPENING_CREATE, {InodeId{link.parent()}, link.name()}, InodeId{link.inode()});
  } else if (operation.has_remove()) {
    const proto::Remove& remove = operation.remove();
    add(proto::HAPPENING_REMOVE, {InodeId{remove.parent()}, remove.name()}, victim_of(operation),
        before.victim_mode);
  } else if (operation.has_rename()) {
    add_rename(operation.rename(), before);
  } else if (operation.has_write()) {
    add_under_each_name(proto::HAPPENING_MODIFY, InodeId{operation.write().inode()});
  } else {
    add_under_each_name(proto::HAPPENING_ATTRIBUTES, InodeId{operation.set_attributes().inode() |
                                                             operation.set_extended_attribute().inode()});
  }
}

void ChangeLog::index_names(const proto::Operation& operation, const Before& before) {
  const auto set = [this](std::uint64_t inode, std::uint64_t directory, const std::string& name,
                          bool present) {
    const std::string key = keys::name(InodeId{inode}, InodeId{directory}, name);
    present ? records_.put_bytes(key, {}, Records::Past::kKeep) : records_.erase(key, Records::Past::kKeep);
  };
  if (operation.has_link()) {
    const proto::Link& link = operation.link();
    if (before.only_name) {
      set(link.inode(), raw(before.only_name->directory), before.only_name->name, true);
    }
    set(link.inode(), link.parent(), link.name(), true);
  } else if (operation.has_remove() && before.victim_linked) {
    set(raw(victim_of(operation)), operation.remove().parent(), operation.remove().name(), false);
  } else if (operation.has_rename()) {
    const proto::Rename& rename = operation.rename();
    if (before.victim_linked) {
      set(rename.victim().inode(), rename.new_parent(), rename.new_name(), false);
      set(rename.victim().inode(), rename.parent(), rename.name(), rename.exchange());
    }
    if (find_(InodeId{rename.inode()})->linked()) {
      set(rename.inode(), rename.parent(), rename.name(), false);
      set(rename.inode(), rename.new_parent(), rename.new_name(), true);
    }
  }
}

void ChangeLog::add_rename(const proto::Rename& rename, const Before& before) {
  const Name to{InodeId{rename.new_parent()}, rename.new_name()};
  if (S_ISDIR(before.victim_mode) && !rename.exchange()) {
    add(proto::HAPPENING_REMOVE, to, InodeId{rename.victim().inode()}, before.victim_mode);
  }
  const InodeId inode{rename.inode()};
  const proto::Inode& record = *find_(inode);
  proto::Changes::Change& change =
      add(rename.exchange() ? proto::HAPPENING_EXCHANGE : proto::HAPPENING_RENAME,
          {InodeId{rename.parent()}, rename.name()}, inode, record.mode());
  change.set_size(record.size());
  change.set_new_directory(number_of(to.directory));
  change.set_new_name(to.name);
  if (rename.exchange()) {
    change.set_other_type(before.victim_mode & S_IFMT);
    change.set_other_size(find_(InodeId{rename.victim().inode()})->size());
  }
  if (S_ISDIR(record.mode()) || S_ISDIR(before.victim_mode)) {
    directories_.clear();
  }
}

void ChangeLog::add_under_each_name(proto::Happening kind, InodeId inode) {
  const proto::Inode& record = *find_(inode);
  if (record.linked()) {
    for (const kv::Row& row :
         records_.scan(keys::names(inode), keys::end_of(keys::names(inode)), kMostNamesReported)) {
      add(kind, {InodeId{keys::number_in(row.key, 1)}, std::string(keys::name_in_entry(row.key))}, inode);
    }
  } else if (record.links() != 0) {
    add(kind, {inode == kRootInode ? kNoInode : InodeId{record.parent()}, record.name()}, inode);
  }
}

void ChangeLog::add(proto::Happening kind, const Name& name, InodeId inode) {
  const proto::Inode& record = *find_(inode);
  add(kind, name, inode, record.mode()).set_size(record.size());
}

proto::Changes::Change& ChangeLog::add(proto::Happening kind, const Name& name, InodeId inode,
                                       std::uint32_t mode) {
  if (parts_.empty() || parts_.back().changes_size() >= kChangesInPart) {
    parts_.emplace_back();
    directories_.clear();
  }
  const std::uint32_t directory = number_of(name.directory);
  auto& changes = *parts_.back().mutable_changes();
  if (const bool repeatable = kind == proto::HAPPENING_MODIFY || kind == proto::HAPPENING_ATTRIBUTES;
      repeatable && !changes.empty()) {
    if (auto& last = *changes.rbegin();
        last.kind() == kind && last.directory() == directory && last.name() == name.name) {
      return last;
    }
  }
  proto::Changes::Change& change = *changes.Add();
  change.set_kind(kind);
  change.set_directory(directory);
  change.set_name(name.name);
  change.set_type(mode & S_IFMT);
  change.set_inode(S_ISDIR(mode) ? raw(inode) : 0);
  return change;
}

std::uint32_t ChangeLog::number_of(InodeId directory) {
  std::vector<std::pair<InodeId, const proto::Inode*>> unknown;
  std::uint32_t number = 0;
  while (directory != kNoInode && unknown.size() < fs::kMaximumDepth) {
    if (const auto known = directories_.find(directory); known != directories_.end()) {
      number = known->second;
      break;
    }
    const proto::Inode* record = find_(directory);
    if (record == nullptr) {
      break;
    }
    unknown.emplace_back(directory, record);
    directory = directory == kRootInode ? kNoInode : InodeId{record->parent()};
  }
  for (const auto& [inode, record] : unknown | std::views::reverse) {
    proto::Changes::Directory& added = *parts_.back().add_directories();
    added.set_inode(raw(inode));
    added.set_parent(number);
    added.set_name(record->name());
    number = directories_[inode] = static_cast<std::uint32_t>(parts_.back().directories_size());
  }
  return number;
}

void ChangeLog::write_out(const proto::Time& now) {
  for (proto::Changes& part : std::exchange(parts_, {})) {
    if (std::exchange(version_, records_.next_version()) != records_.next_version()) {
      parts_written_ = 0;
    }
    *part.mutable_time() = now;
    records_.put(keys::changes(version_, parts_written_++), part, Records::Past::kDrop);
  }
}

void ChangeLog::roll_back() {
  parts_.clear();
  muted_ = false;
}

}  // namespace hither::server

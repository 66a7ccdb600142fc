#include "server/sessions/change_notes.h"

#include <sys/stat.h>

#include "fs/limits.h"

namespace hither::server {

void ChangeNote::record(const audit::Recorder& recorder) const {
  if (bytes == 0) {
    recorder.record(event, {{"path", path}, {"from", from}});
  } else {
    recorder.record(event, {{"path", path}, {"bytes", bytes}});
  }
}

ChangeNote ChangeNotes::describe(const proto::Operation& operation) {
  if (!wanted_) {
    return {};
  }
  if (operation.has_create()) {
    return {.event = "change.create",
            .path = path_of(operation.create().parent(), operation.create().name())};
  }
  if (operation.has_link()) {
    const proto::Link& link = operation.link();
    return {
        .event = "change.link", .path = path_of(link.parent(), link.name()), .from = path_of(link.inode())};
  }
  if (operation.has_remove()) {
    return {.event = "change.remove",
            .path = path_of(operation.remove().parent(), operation.remove().name())};
  }
  if (operation.has_rename()) {
    const proto::Rename& rename = operation.rename();
    ChangeNote note{
        .event = rename.exchange() ? audit::Event("change.exchange") : audit::Event("change.rename"),
        .path = path_of(rename.new_parent(), rename.new_name()),
        .from = path_of(rename.parent(), rename.name())};
    if (const proto::Inode* moved = tree_.inode(InodeId{rename.inode()});
        moved == nullptr || S_ISDIR(moved->mode()) || rename.exchange()) {
      directories_.clear();
    }
    return note;
  }
  if (!operation.has_write()) {
    return {.event = "change.attributes",
            .path = path_of(operation.set_attributes().inode() | operation.set_extended_attribute().inode())};
  }
  ChangeNote note{.path = path_of(operation.write().inode())};
  for (const proto::Extent& extent : operation.write().extents()) {
    note.bytes += extent.length();
  }
  return note;
}

std::string ChangeNotes::path_of(std::uint64_t directory, const std::string& name) {
  const auto [known, is_new] = directories_.try_emplace(directory);
  if (is_new) {
    known->second = tree_.raw_path_of(InodeId{directory}) + "/";
  }
  return known->second + name.substr(0, fs::kMaximumNameLength);
}

std::string ChangeNotes::path_of(std::uint64_t inode) {
  const proto::Inode* record = tree_.inode(InodeId{inode});
  return record == nullptr ? "" : path_of(record->parent(), record->name());
}

}  // namespace hither::server

#include "server/exported/file_table.h"

#include <algorithm>

#include "fs/limits.h"
#include "server/sessions/keys.h"
#include "server/sessions/numbering.h"

namespace hither::server {
namespace {

/// A further name is noted again when it is used.
constexpr int kNamesKept = 16;

auto is_at(const FileName& place) {
  return [&place](const proto::ExportedFile::Name& name) {
    return name.directory() == raw(place.directory) && name.name() == place.name;
  };
}

}  // namespace

proto::ExportedFile& FileTable::row(InodeId id) {
  const auto [found, is_new] = rows_.try_emplace(id);
  if (is_new) {
    found->second =
        records_.get<proto::ExportedFile>(keys::exported_file(id)).value_or(proto::ExportedFile());
  }
  return found->second;
}

const proto::ExportedFile* FileTable::find(InodeId id) {
  const proto::ExportedFile& found = row(id);
  return found.identity().empty() ? nullptr : &found;
}

proto::ExportedFile& FileTable::edit(InodeId id) {
  unwritten_.insert(id);
  unmarked_.insert(id);
  return row(id);
}

InodeId FileTable::number_of(const Found& file) {
  return InodeId{records_.get<proto::Entry>(keys::identity(file.identity)).value_or(proto::Entry()).inode()};
}

Result<InodeId> FileTable::take_number() { return take_inode_number(volume_); }

void FileTable::set_identity(InodeId id, const std::string& identity) {
  proto::ExportedFile& file = edit(id);
  if (!file.identity().empty()) {
    records_.erase(keys::identity(file.identity()), Records::Past::kDrop);
  }
  file.Clear();
  if (!identity.empty()) {
    proto::Entry number;
    number.set_inode(raw(id));
    records_.put(keys::identity(identity), number, Records::Past::kDrop);
    file.set_identity(identity);
  }
}

void FileTable::bind(InodeId id, const Found& file) {
  if (const InodeId earlier = number_of(file); earlier != kNoInode) {
    erase(earlier);
  }
  set_identity(id, file.identity);
}

void FileTable::erase(InodeId id) {
  set_identity(id, {});
  held_.erase(id);
}

void FileTable::add_name(InodeId id, const FileName& place, bool is_directory) {
  if (id == kRootInode || std::ranges::any_of(row(id).names(), is_at(place))) {
    return;
  }
  auto& names = *edit(id).mutable_names();
  while (names.size() >= (is_directory ? 1 : kNamesKept)) {
    names.RemoveLast();
  }
  proto::ExportedFile::Name& added = *names.Add();
  added.set_directory(raw(place.directory));
  added.set_name(place.name);
  std::rotate(names.pointer_begin(), names.pointer_end() - 1, names.pointer_end());
}

void FileTable::drop_name(InodeId id, const FileName& place) {
  auto& names = *edit(id).mutable_names();
  names.erase(std::remove_if(names.begin(), names.end(), is_at(place)), names.end());
}

bool FileTable::names_down_to(const proto::ExportedFile::Name& last, std::vector<std::string_view>& names) {
  for (const proto::ExportedFile::Name* step = &last; names.size() < fs::kMaximumDepth;) {
    names.emplace_back(step->name());
    if (InodeId{step->directory()} == kRootInode) {
      std::ranges::reverse(names);
      return true;
    }
    const proto::ExportedFile& above = row(InodeId{step->directory()});
    if (above.names().empty()) {
      break;
    }
    step = &above.names(0);
  }
  return false;
}

Result<FileTable::Located> FileTable::locate(InodeId id) {
  if (id == kRootInode) {
    HITHER_ASSIGN(Found top, folder_.find({}));
    return Located{.file = std::move(top)};
  }
  Error error{.code = ESTALE};
  const proto::ExportedFile& wanted = row(id);
  for (const proto::ExportedFile::Name& name : wanted.names()) {
    std::vector<std::string_view> names;
    Result<Found> found = names_down_to(name, names) ? folder_.find(names) : fail(ESTALE);
    if (found && found->identity == wanted.identity()) {
      return Located{.file = *std::move(found), .place = {InodeId{name.directory()}, name.name()}};
    }
    if (!found && !is_absence(found.error())) {
      error = found.error();
    }
  }
  if (const auto held = held_.find(id); held != held_.end()) {
    HITHER_ASSIGN(Found file, folder_.find_again(held->second));
    return Located{.file = std::move(file)};
  }
  return fail(error);
}

std::string FileTable::path_of(InodeId id) {
  const std::string path = raw_path_of(id);
  return path.empty() && id != kRootInode ? "inode " + std::to_string(raw(id)) : printable(path);
}

std::string FileTable::raw_path_of(InodeId id) {
  std::vector<std::string_view> names;
  if (id == kRootInode || row(id).names().empty() || !names_down_to(row(id).names(0), names)) {
    return {};
  }
  std::string path;
  for (const std::string_view name : names) {
    path.append("/").append(name);
  }
  return path;
}

void FileTable::fill(proto::TrailMark& mark) {
  for (const InodeId id : std::exchange(unmarked_, {})) {
    (*mark.mutable_files())[raw(id)] = row(id);
  }
  mark.set_next_inode_range(volume_.next_inode_range());
  mark.set_next_server_inode(volume_.next_server_inode());
}

void FileTable::restore(const proto::TrailMark& mark) {
  // An identity may have passed from one of these numbers to another.
  for (const auto& [number, file] : mark.files()) {
    erase(InodeId{number});
  }
  for (const auto& [number, file] : mark.files()) {
    set_identity(InodeId{number}, file.identity());
    edit(InodeId{number}) = file;
  }
  volume_.set_next_inode_range(mark.next_inode_range());
  volume_.set_next_server_inode(mark.next_server_inode());
}

bool FileTable::write_out() {
  for (const InodeId id : unwritten_) {
    if (const proto::ExportedFile* file = find(id)) {
      records_.put(keys::exported_file(id), *file, Records::Past::kDrop);
    } else {
      records_.erase(keys::exported_file(id), Records::Past::kDrop);
    }
  }
  unmarked_ = {};
  return !std::exchange(unwritten_, {}).empty();
}

void FileTable::trim(const std::unordered_set<InodeId>& needed) {
  std::erase_if(rows_, [&](const auto& one) { return !needed.contains(one.first); });
  std::erase_if(held_, [&](const auto& one) { return !needed.contains(one.first); });
}

}  // namespace hither::server

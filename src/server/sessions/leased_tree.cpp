#include "server/sessions/leased_tree.h"

#include "fs/limits.h"
#include "server/sessions/keys.h"

namespace hither::server {

void LeasedTree::load_entries(const proto::Page& page) {
  std::vector<InodeId> ids;
  for (const proto::Entry& entry : page.entries()) {
    ids.push_back(InodeId{entry.inode()});
  }
  load(std::move(ids));
}

std::optional<fs::Child> LeasedTree::child(InodeId directory, std::string_view name) {
  const auto found = entry(directory, name);
  if (!found) {
    return std::nullopt;
  }
  return fs::Child{.inode = InodeId{found->inode()}, .type = found->type()};
}

std::string LeasedTree::raw_path_of(InodeId id) {
  std::string path;
  for (std::size_t depth = 0; id != kRootInode && depth < fs::kMaximumDepth; ++depth) {
    const proto::Inode* record = inode(id);
    if (record == nullptr) {
      break;
    }
    path.insert(0, "/" + record->name());
    id = InodeId{record->parent()};
  }
  return path;
}

LeasedTree::Pins LeasedTree::pins_on(InodeId id) {
  Pins pins;
  if (maybe_pinned_.contains(id)) {
    for (const kv::Row& row : records_.scan(keys::pins(id), keys::end_of(keys::pins(id)))) {
      pins[SessionId{keys::number_in(row.key, 1)}] = records_.parse<proto::Pin>(row.bytes);
    }
    if (pins.empty()) {
      maybe_pinned_.erase(id);
    }
  }
  return pins;
}

std::vector<InodeId> LeasedTree::pinned_by(SessionId session) {
  std::vector<InodeId> pinned;
  for (const auto& [inode, owner] : all_pins()) {
    if (owner == session) {
      pinned.push_back(inode);
    }
  }
  return pinned;
}

std::vector<std::pair<InodeId, SessionId>> LeasedTree::all_pins() {
  std::vector<std::pair<InodeId, SessionId>> pins;
  for (const kv::Row& row : records_.scan(keys::pins(), keys::end_of(keys::pins()))) {
    pins.emplace_back(InodeId{keys::number_in(row.key, 0)}, SessionId{keys::number_in(row.key, 1)});
  }
  return pins;
}

bool LeasedTree::pin(SessionId session, const proto::Pin& pin) {
  const InodeId id{pin.inode()};
  const auto old = records_.get<proto::Pin>(keys::pin(id, session));
  if (!old || old->SerializeAsString() != pin.SerializeAsString()) {
    maybe_pinned_.insert(id);
    records_.put(keys::pin(id, session), pin, Records::Past::kKeep);
    return old || !pin.locks().empty();
  }
  return false;
}

bool LeasedTree::erase_pin(SessionId session, InodeId id) {
  const bool pinned = pins_on(id).contains(session);
  if (pinned) {
    records_.erase(keys::pin(id, session), Records::Past::kKeep);
  }
  return pinned;
}

void LeasedTree::load_pins() {
  for (const auto& [inode, session] : all_pins()) {
    maybe_pinned_.insert(inode);
  }
}

}  // namespace hither::server

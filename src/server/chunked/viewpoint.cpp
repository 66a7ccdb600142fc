#include "server/chunked/viewpoint.h"

#include <sys/stat.h>

namespace hither::server {

Viewpoint::Viewpoint(const proto::Changes& changes, InodeId folder, const Earshot& earshot)
    : changes_(changes), folder_(folder), earshot_(earshot), inside_(1, false) {
  const bool is_limited = !earshot.folder.empty() || earshot.policy.may_hide(earshot.policy.root());
  standings_.resize(is_limited ? 1 : 0);
  for (const proto::Changes::Directory& directory : changes.directories()) {
    inside_.push_back(directory.inode() == raw(folder) || is_inside(directory.parent()));
    if (is_limited) {
      standings_.push_back(standing_of(directory.parent(), directory.name(), true, directory.inode()));
    }
  }
}

bool Viewpoint::describe(const proto::Changes::Change& change, proto::Event& event) const {
  const bool moves = change.kind() == proto::HAPPENING_RENAME || change.kind() == proto::HAPPENING_EXCHANGE;
  const bool from_inside =
      is_inside(change.directory()) && is_heard(change.directory(), change.name(), change);
  const bool to_inside = moves && is_inside(change.new_directory()) &&
                         is_heard(change.new_directory(), change.new_name(), change);
  event.set_kind(change.kind());
  if (from_inside && to_inside) {
    event.set_from(path_of(change.directory(), change.name()));
    event.set_path(path_of(change.new_directory(), change.new_name()));
  } else if (to_inside) {
    event.set_kind(proto::HAPPENING_MOVE_IN);
    event.set_path(path_of(change.new_directory(), change.new_name()));
  } else if (from_inside) {
    // The name stays in an exchange, and something else comes in under it.
    const auto crossing =
        change.kind() == proto::HAPPENING_EXCHANGE ? proto::HAPPENING_MOVE_IN : proto::HAPPENING_MOVE_OUT;
    event.set_kind(moves ? crossing : change.kind());
    event.set_path(path_of(change.directory(), change.name()));
  } else if (change.inode() == raw(folder_) && !moves &&
             is_heard(change.directory(), change.name(), change)) {
    event.set_path(".");
  } else if (moves_own_folder(change)) {
    // A confined client hears nothing of its folder under another path, so it is told.
    event.set_kind(proto::HAPPENING_MOVE_OUT);
    event.set_path(".");
  } else {
    return false;
  }
  const bool of_other_end = change.kind() == proto::HAPPENING_EXCHANGE && !to_inside;
  event.set_type(of_other_end ? change.other_type() : change.type());
  event.set_size(of_other_end ? change.other_size() : change.size());
  *event.mutable_time() = changes_.time();
  return true;
}

Viewpoint::Standing Viewpoint::standing_of(std::uint32_t directory, const std::string& name,
                                           bool is_directory, std::uint64_t inode) const {
  if (inode == raw(kRootInode)) {
    return {.depth = 0, .clearance = earshot_.policy.root()};
  }
  const Standing& above = standings_.at(directory < standings_.size() ? directory : 0);
  Standing standing{.depth = above.depth,
                    .clearance = earshot_.policy.below(above.clearance, name, is_directory)};
  if (above.depth && *above.depth < earshot_.folder.size()) {
    standing.depth = name == earshot_.folder[*above.depth] ? std::optional(*above.depth + 1) : std::nullopt;
  }
  return standing;
}

bool Viewpoint::is_heard(std::uint32_t directory, const std::string& name,
                         const proto::Changes::Change& change) const {
  if (standings_.empty()) {
    return true;
  }
  const Standing standing = standing_of(directory, name, S_ISDIR(change.type()), change.inode());
  return standing.depth == earshot_.folder.size() && standing.clearance.access != fs::Access::kNone;
}

bool Viewpoint::moves_own_folder(const proto::Changes::Change& change) const {
  const bool exchanges = change.kind() == proto::HAPPENING_EXCHANGE;
  return ((exchanges || change.kind() == proto::HAPPENING_RENAME) &&
          is_on_the_way(change.directory(), change.name())) ||
         (exchanges && is_on_the_way(change.new_directory(), change.new_name()));
}

bool Viewpoint::is_on_the_way(std::uint32_t directory, const std::string& name) const {
  const std::optional<std::size_t> depth =
      directory < standings_.size() ? standings_[directory].depth : std::nullopt;
  return depth && *depth < earshot_.folder.size() && name == earshot_.folder[*depth];
}

bool Viewpoint::is_inside(std::uint32_t directory) const {
  return directory < inside_.size() && inside_[directory];
}

std::string Viewpoint::path_of(std::uint32_t directory, std::string path) const {
  while (true) {
    const proto::Changes::Directory& above = changes_.directories(static_cast<int>(directory) - 1);
    if (above.inode() == raw(folder_)) {
      return path;
    }
    path.insert(0, above.name() + "/");
    directory = above.parent();
  }
}

}  // namespace hither::server

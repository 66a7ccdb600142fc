#include "server/sessions/reconciler.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include "fs/limits.h"
#include "fs/rules.h"
#include "server/sessions/numbering.h"

namespace hither::server {
namespace {

constexpr std::string_view kAlsoChanged = "was also changed by another client, so this client's version";

}  // namespace

proto::Inode named_within(Reach* reach, InodeId file, const proto::Inode& record) {
  proto::Inode named = record;
  if (reach != nullptr && !reach->shows(InodeId{named.parent()})) {
    reach->choose_name(file, named);
  }
  return named.name().empty() ? record : named;
}

std::optional<std::string> Reconciler::apply(proto::Operation operation) {
  time_ = operation.time();
  follow_copies(operation);
  if (!check_permitted(operation)) {
    return std::nullopt;
  }
  // Under its own name, a journal would be taken for that of the database as another client has left it.
  if (const auto guard = broken_guard(operation.create())) {
    return name_aside(
        operation, *operation.mutable_create(),
        fmt::format("was made under a lock on {}, which another client has since changed, so it",
                    path_of(*guard)));
  }
  if (operation.has_write() && !operation.write().unlinked()) {
    // The writer's own pin may have kept a file that someone else removed. What goes into it would vanish.
    const proto::Inode* file = tree_.inode(InodeId{operation.write().inode()});
    if (file != nullptr && file->links() == 0) {
      return write_aside(operation);
    }
  }
  const Result<void> applied = apply_as_made(operation);
  if (applied) {
    return std::nullopt;
  }
  const int code = applied.error().code;
  switch (operation.kind_case()) {
    case proto::Operation::kCreate:
      return name_aside(operation, *operation.mutable_create(), kAlsoChanged);
    case proto::Operation::kLink:
      return name_aside(operation, *operation.mutable_link(), kAlsoChanged);
    case proto::Operation::kRename:
      return rename_aside(operation);
    case proto::Operation::kWrite:
      return operation.write().unlinked() ? std::nullopt : std::optional(write_aside(operation));
    case proto::Operation::kRemove:
      if (tree_.inode(InodeId{operation.remove().victim().inode()}) == nullptr) {
        return std::nullopt;
      }
      return fmt::format("{} was not removed, because another client had changed or moved it",
                         path_of(Place{operation.remove().parent(), operation.remove().name()}));
    default:
      if (code == ESTALE) {
        return std::nullopt;  // Attributes of something that has been removed.
      }
      const InodeId inode{operation.set_attributes().inode() | operation.set_extended_attribute().inode()};
      return fmt::format("an attribute of {} was not changed: {}", path_of(inode),
                         applied.error().describe());
  }
}

Result<void> Reconciler::check_permitted(const proto::Operation& operation) {
  if (const Result<void> permitted = permit_ && !denial_ ? permit_(operation) : Result<void>(); !permitted) {
    denial_ = permitted.error();
  }
  return denial_ ? fail(*denial_) : Result<void>();
}

std::optional<InodeId> Reconciler::broken_guard(const proto::Create& create) {
  for (const proto::Guard& guard : create.guards()) {
    const proto::Inode* file = tree_.inode(InodeId{guard.inode()});
    if (record_.dispossessed() && file != nullptr &&
        !fs::unchanged_by_others(*file, guard.generation(), session_)) {
      return InodeId{guard.inode()};
    }
  }
  return std::nullopt;
}

std::uint64_t Reconciler::copy_of(std::uint64_t inode) {
  const auto found = record_.set_aside().find(inode);
  return found == record_.set_aside().end() ? inode : found->second;
}

std::optional<Reconciler::Place> Reconciler::place_aside(std::uint64_t inode, const Place& named) {
  // Where only one name was put aside, the inode's other names stay what they were.
  const auto child = tree_.child(InodeId{named.directory}, named.name);
  if (copy_of(inode) == inode && child && raw(child->inode) == inode) {
    return std::nullopt;
  }
  const proto::Inode* copy =
      record_.set_aside().contains(inode) ? tree_.inode(InodeId{copy_of(inode)}) : nullptr;
  return copy == nullptr ? std::nullopt : std::optional(Place{copy->parent(), copy->name()});
}

void Reconciler::follow_copies(proto::Operation& operation) {
  const auto follow = [this](auto* change) { change->set_inode(copy_of(change->inode())); };
  if (operation.has_write()) {
    follow(operation.mutable_write());
  } else if (operation.has_set_attributes()) {
    follow(operation.mutable_set_attributes());
  } else if (operation.has_set_extended_attribute()) {
    follow(operation.mutable_set_extended_attribute());
  } else if (operation.has_link()) {
    follow(operation.mutable_link());
  } else if (operation.has_remove()) {
    proto::Remove& remove = *operation.mutable_remove();
    const auto place = place_aside(remove.victim().inode(), {remove.parent(), remove.name()});
    // Only the last name may take the copy with it, since other names of the file still stand for it.
    const proto::Inode* original = tree_.inode(InodeId{remove.victim().inode()});
    if (place && (original == nullptr || original->links() <= 1 ||
                  copy_of(remove.victim().inode()) == remove.victim().inode())) {
      remove.set_parent(place->directory);
      remove.set_name(place->name);
      follow(remove.mutable_victim());
    }
  } else if (operation.has_rename()) {
    proto::Rename& rename = *operation.mutable_rename();
    if (const auto place = place_aside(rename.inode(), {rename.parent(), rename.name()})) {
      rename.set_parent(place->directory);
      rename.set_name(place->name);
      follow(&rename);
    }
    if (const auto place = place_aside(rename.victim().inode(), {rename.new_parent(), rename.new_name()})) {
      rename.set_new_parent(place->directory);
      rename.set_new_name(place->name);
      follow(rename.mutable_victim());
    }
  }
}

bool Reconciler::takes_names(InodeId directory) {
  const proto::Inode* record = tree_.inode(directory);
  return record != nullptr && record->links() != 0;
}

Reconciler::Place Reconciler::free_place_beside(Place taken) {
  if (!takes_names(InodeId{taken.directory})) {
    taken.directory = raw(shelter_for(InodeId{taken.directory}));
  }
  if (!takes_names(InodeId{taken.directory}) && !denial_) {
    denial_ = {.code = EACCES, .message = "this client's folder has been removed; have it made again"};
  }
  const std::string mark = fmt::format(".conflict-{:08x}", raw(session_) >> 32U);
  for (std::uint64_t attempt = 1;; ++attempt) {
    const std::string suffix = attempt == 1 ? mark : fmt::format("{}-{}", mark, attempt);
    std::string name = taken.name.substr(0, fs::kMaximumNameLength - suffix.size()) + suffix;
    if (!tree_.child(InodeId{taken.directory}, name)) {
      return {taken.directory, std::move(name)};
    }
  }
}

Result<InodeId> Reconciler::remake_directory(InodeId parent, const proto::Inode& former) {
  const auto present = tree_.child(parent, former.name());
  if (present && S_ISDIR(present->type)) {
    return present->inode;
  }
  HITHER_ASSIGN(const InodeId made, take_inode_number(volume_));
  proto::Operation operation;
  proto::Create& create = *operation.mutable_create();
  create.set_parent(raw(parent));
  create.set_name(present ? free_place_beside({raw(parent), former.name()}).name : former.name());
  create.set_inode(raw(made));
  create.set_mode(former.mode());
  create.set_user(former.user());
  create.set_group(former.group());
  *operation.mutable_time() = time_;
  HITHER_TRY(check_permitted(operation));
  HITHER_TRY(tree_.apply(session_, operation));
  return made;
}

template <typename Naming>
std::string Reconciler::name_aside(proto::Operation& operation, Naming& naming, std::string_view reason) {
  const Place wanted{naming.parent(), naming.name()};
  const Place place = free_place_beside(wanted);
  naming.set_parent(place.directory);
  naming.set_name(place.name);
  const Result<void> permitted = check_permitted(operation);
  return report(path_of(wanted), reason, naming.inode(), permitted ? apply_as_made(operation) : permitted);
}

std::string Reconciler::rename_aside(proto::Operation& operation) {
  proto::Rename& rename = *operation.mutable_rename();
  const Place wanted{rename.new_parent(), rename.new_name()};
  const Place place = free_place_beside(wanted);
  rename.set_new_parent(place.directory);
  rename.set_new_name(place.name);
  if (rename.exchange() || !check_permitted(operation) || !tree_.apply(session_, operation)) {
    return fmt::format("{} was not renamed to {}, because another client had changed one of them",
                       path_of(Place{rename.parent(), rename.name()}), path_of(wanted));
  }
  return report(path_of(wanted), kAlsoChanged, rename.inode(), {});
}

std::string Reconciler::write_aside(proto::Operation& operation) {
  const std::uint64_t original = operation.write().inode();
  Place wanted;
  const Result<InodeId> number = take_inode_number(volume_);
  if (!number) {
    return report(path_of(InodeId{original}), kAlsoChanged, original, fail(number.error()));
  }
  const InodeId copy = *number;
  Result<void> outcome = copy_base(operation, copy, wanted);
  if (outcome) {
    for (auto& [unused, stand_in] : *record_.mutable_set_aside()) {
      stand_in = stand_in == original ? raw(copy) : stand_in;
    }
    (*record_.mutable_set_aside())[original] = raw(copy);
    operation.mutable_write()->set_inode(raw(copy));
    outcome = tree_.apply(session_, operation);
  }
  const char* warning = outcome && lacks_base_ ? ", with only the bytes that it had not sent" : "";
  return report(path_of(wanted), kAlsoChanged, raw(copy), outcome) + warning;
}

proto::Inode Reconciler::stand_in_for(InodeId original) {
  proto::Inode base;
  base.set_mode(S_IFREG | 0600);
  base.set_user(fs::kMounterId);
  base.set_group(fs::kMounterId);
  base.set_name(fmt::format("inode-{}", raw(original)));
  return base;
}

Result<void> Reconciler::make_empty_copy(proto::Operation operation, const proto::Inode& base, InodeId copy,
                                         Place& wanted) {
  const InodeId original{operation.write().inode()};
  const proto::Inode* current = tree_.inode(original);
  const proto::Inode named =
      current != nullptr && current->links() != 0 ? named_within(reach_, original, *current) : base;
  wanted = {named.parent(), named.name()};
  const Place place = free_place_beside(wanted);
  proto::Create& create = *operation.mutable_create();
  create.set_parent(place.directory);
  create.set_name(place.name);
  create.set_inode(raw(copy));
  create.set_mode(base.mode());
  create.set_user(base.user());
  create.set_group(base.group());
  HITHER_TRY(check_permitted(operation));
  return tree_.apply(session_, operation);
}

std::string Reconciler::path_of(const Place& place) {
  return tree_.path_of(InodeId{place.directory}) + "/" + printable(place.name);
}

std::string Reconciler::path_of(InodeId inode) {
  const proto::Inode* record = tree_.inode(inode);
  if (record == nullptr || S_ISDIR(record->mode())) {
    return tree_.path_of(inode);
  }
  const proto::Inode named = named_within(reach_, inode, *record);
  return path_of(Place{named.parent(), named.name()});
}

std::string Reconciler::report(const std::string& wanted_path, std::string_view reason, std::uint64_t inode,
                               const Result<void>& outcome) {
  if (!outcome) {
    return fmt::format("a change to {} could not be applied: {}", wanted_path, outcome.error().describe());
  }
  (*record_.mutable_set_aside())[inode] = inode;
  return fmt::format("{} {} is kept as {}", wanted_path, reason, path_of(InodeId{inode}));
}

}  // namespace hither::server

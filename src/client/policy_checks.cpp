#include "client/policy_checks.h"

#include <sys/stat.h>

#include "net/messages.h"

namespace hither::client {
namespace {

void tell_of_refusal(Core& core, net::Frame frame) {
  if (std::exchange(core.last_refusal, frame.message) != frame.message) {
    core.tell(std::move(frame));
  }
}

}  // namespace

Result<void> check_allowed(Core& core, const proto::Operation& operation) {
  if (!core.policy.binds()) {
    return {};
  }
  Result<void> allowed = core.policy.check(operation, [&](InodeId inode) {
    const Node* node = core.nodes.find(inode);
    return node != nullptr && node->clearance ? std::optional(*node->clearance) : std::nullopt;
  });
  if (!allowed) {
    proto::Commit refused;
    proto::Operation& told = *refused.add_operations() = operation;
    told.clear_time();
    if (told.has_write()) {
      told.mutable_write()->clear_extents();
    }
    tell_of_refusal(core, net::make_frame(proto::VERB_COMMIT, refused));
  }
  return allowed;
}

Result<void> check_not_hidden(Core& core, InodeId directory, std::string_view name) {
  const Node& node = core.nodes.at(directory);
  if (!node.clearance || fs::is_shelf(directory) ||
      core.policy.below(*node.clearance, name, true).access != fs::Access::kNone) {
    return {};
  }
  proto::Acquire refused;
  refused.add_wants()->set_inode(raw(directory));
  refused.mutable_wants(0)->set_name(std::string(name));
  tell_of_refusal(core, net::make_frame(proto::VERB_ACQUIRE, refused));
  return fs::check_writable(fs::Access::kNone);
}

void clear_new_inode(Core& core, const proto::Create& create) {
  if (const auto& above = core.nodes.at(InodeId{create.parent()}).clearance) {
    core.nodes.at(InodeId{create.inode()}).clearance =
        std::make_unique<fs::Clearance>(core.policy.below(*above, create.name(), S_ISDIR(create.mode())));
  }
}

}  // namespace hither::client

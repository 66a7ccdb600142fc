#include <algorithm>

#include "client/call_steps.h"
#include "fs/rules.h"
#include "net/messages.h"
#include "proto/commands.pb.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;

// Besides two round trips.
constexpr Duration kPatienceWithChanges = 250ms;
constexpr Duration kPatienceWithAnswer = 750ms;

constexpr std::size_t kPlacesRemembered = 1024;

/// An inode under the same quotas: if the cache can tell, the directory that has the nearest.
InodeId place_to_ask_about(Core& core, InodeId inode) {
  if (core.past.is_past(inode)) {
    return kRootInode;
  }
  inode = fs::owner_of_shelf(inode);
  const Node* node = core.nodes.find(inode);
  if (node == nullptr) {
    return inode;
  }
  const QuotaId quota = fs::quota_inside(inode, node->record);
  return quota == kVolumeQuota ? kRootInode : InodeId{raw(quota)};
}

Result<void> wait_briefly(Core& core, Lock& lock, Call& call, Duration patience,
                          const std::function<bool()>& done) {
  const Instant deadline = BootClock::now() + patience + 2 * core.status.round_trip;
  return core.wait(lock, call,
                   [&] { return done() || core.channel == nullptr || BootClock::now() >= deadline; });
}

/// This client's changes go first, so that they count.
Result<void> ask_for_quotas(Core& core, Lock& lock, Call& call, InodeId place) {
  const ChangeKey last = core.outbox.seal_all();
  core.hurry();
  ++core.status.server_waits;
  HITHER_TRY(wait_briefly(core, lock, call, kPatienceWithChanges,
                          [&] { return !core.outbox.holds(last) || core.send_failure; }));

  proto::Command command;
  command.mutable_place()->set_inode(raw(place));
  command.set_get_quotas(true);
  const auto answered = std::make_shared<bool>(false);
  core.request(net::make_frame(proto::VERB_COMMAND, command),
               [&core, place, answered](const Result<net::Frame>& reply) {
                 if (const auto outcome = reply ? net::parse<proto::Outcome>(*reply) : fail(reply.error())) {
                   if (core.quotas_heard.size() >= kPlacesRemembered) {
                     core.quotas_heard.clear();
                   }
                   std::vector<proto::Quota>& heard = core.quotas_heard[place] = {};
                   for (const proto::FolderQuota& listed : outcome->quotas()) {
                     heard.push_back(listed.quota());
                   }
                 }
                 *answered = true;
                 core.changed.notify_all();
               });
  return wait_briefly(core, lock, call, kPatienceWithAnswer, [&] { return *answered; });
}

std::uint64_t room_under(std::uint64_t limit, std::uint64_t used) { return limit - std::min(limit, used); }

/// Bytes and inodes each take the quota that leaves least of them.
void narrow(Space& space, std::span<const proto::Quota> quotas) {
  std::optional<std::uint64_t> byte_room;
  for (const proto::Quota& quota : quotas) {
    const std::uint64_t bytes = room_under(quota.byte_limit(), quota.usage().bytes());
    if (quota.has_byte_limit() && (!byte_room || bytes < *byte_room)) {
      byte_room = bytes;
      space.used_bytes = quota.usage().bytes();
      space.free_bytes = std::min(space.free_bytes, bytes);
    }
    const std::uint64_t inodes = room_under(quota.inode_limit(), quota.usage().inodes());
    if (quota.has_inode_limit() && (!space.free_inodes || inodes < *space.free_inodes)) {
      space.used_inodes = quota.usage().inodes();
      space.free_inodes = inodes;
    }
  }
}

}  // namespace

Space get_space(Core& core, Call& call, InodeId inode) {
  Lock lock(core.mutex);
  const InodeId place = place_to_ask_about(core, inode);
  if (core.budgets.unlimited() && !core.options.no_cache) {
    core.quotas_heard.clear();
  } else if (core.channel != nullptr) {
    std::ignore = ask_for_quotas(core, lock, call, place);
  }
  Space space{.used_bytes = core.vitals.usage().bytes(),
              .free_bytes = core.vitals.free_bytes(),
              .used_inodes = core.vitals.usage().inodes()};
  const auto heard = core.quotas_heard.find(core.quotas_heard.contains(place) ? place : kRootInode);
  if (heard != core.quotas_heard.end()) {
    narrow(space, heard->second);
  }
  return space;
}

}  // namespace hither::client

// How the coordinator shares out the room under quotas. A session may add only what it has a budget for, so
// the call that would pass a limit fails on the client, long before its commit. A budget is a shared lease
// with an amount. When the room that is not promised runs out, all budgets come back, and usage is then
// exact.

#include <fmt/core.h>

#include "fs/inode_numbers.h"
#include "metrics/server_figures.h"
#include "net/messages.h"
#include "server/chunked/coordinator.h"

namespace hither::server {
namespace {

using fs::Amount;

/// All that one grant adds on a guess. It also bounds how far a client that was cut off can pass a limit.
constexpr Amount kLargestGuess{.bytes = 4 * kGiB, .inodes = 262'144};

/// They are stored with every commit of their session.
constexpr std::size_t kBudgetsKept = 64;
constexpr std::size_t kMostBudgets = 4096;

Amount budget_of(const proto::Session& record, QuotaId quota) {
  const auto found = record.budgets().find(raw(quota));
  return found == record.budgets().end() ? Amount() : Amount::of(found->second);
}

/// Half of the room, unless the session has some already and has not asked for more.
std::int64_t share_of(std::int64_t room, std::int64_t wanted, std::int64_t held, std::int64_t largest) {
  if (room == Amount::kMost) {
    return room;
  }
  return wanted == 0 && held != 0 ? 0 : std::max(wanted, std::min(room / 2, largest));
}

Amount share_for(const proto::Spending& spending, Amount room, Amount held) {
  const Amount wanted = Amount::of(spending.amount());
  if (spending.has_moved_from()) {
    return wanted;
  }
  return {share_of(room.bytes, wanted.bytes, held.bytes, kLargestGuess.bytes),
          share_of(room.inodes, wanted.inodes, held.inodes, kLargestGuess.inodes)};
}

/// Those with a limit that the spending counts against.
std::vector<QuotaId> quotas_that_bind(const QuotaBook& book, const proto::Spending& spending) {
  std::vector<QuotaId> chain = book.chain(QuotaId{spending.quota()});
  std::erase_if(chain, [&](QuotaId id) {
    return !has_limit(book.at(id)) ||
           (spending.has_moved_from() && book.lies_in(QuotaId{spending.moved_from()}, id));
  });
  return chain;
}

/// Takes what it can from one budget, and returns the rest.
Amount draw(proto::Session& record, QuotaId quota, Amount amount) {
  const Amount held = budget_of(record, quota);
  if (record.budgets().contains(raw(quota))) {
    (*record.mutable_budgets())[raw(quota)] = (held - amount).message();
  }
  return (amount - held).positive();
}

Error refusal_for(const net::Peer& peer) {
  return peer.read_only ? Error{EROFS, "this client may only read"}
                        : fs::check_writable(fs::Access::kNone).error();
}

}  // namespace

/// What a quota's own limits leave, beyond the budgets that sessions hold under it.
Amount Coordinator::unpromised(QuotaId quota) const {
  const QuotaBook& book = tree_.quotas();
  Amount promised;
  for (const auto& [id, session] : sessions_) {
    for (const auto& [under, amount] : session.record.budgets()) {
      if (leases_.find(id, fs::budget_lease(QuotaId{under})) != nullptr &&
          book.lies_in(QuotaId{under}, quota)) {
        promised = promised + Amount::of(amount);
      }
    }
  }
  const Amount left = book.room(quota) - promised;
  return {book.at(quota).has_byte_limit() ? left.bytes : Amount::kMost,
          book.at(quota).has_inode_limit() ? left.inodes : Amount::kMost};
}

void Coordinator::note_budgets_under(QuotaId quota, Needs& needs) const {
  for (const auto& [id, session] : sessions_) {
    for (const auto& [under, amount] : session.record.budgets()) {
      const InodeId lease = fs::budget_lease(QuotaId{under});
      if (leases_.find(id, lease) != nullptr && tree_.quotas().lies_in(QuotaId{under}, quota)) {
        needs[lease] = proto::LEASE_EXCLUSIVE;
      }
    }
  }
}

bool Coordinator::try_grant(Session& session, Waiter& waiter, const Needs& needs, const Needs& awaited) {
  const auto& request = std::get<proto::Acquire>(waiter.request);
  if (!clear_way(&session, needs, awaited)) {
    return false;
  }
  Needs budget_need;
  if (request.has_spending()) {
    budget_need[fs::budget_lease(QuotaId{request.spending().quota()})] = proto::LEASE_SHARED;
  }
  if (!clear_way(&session, budget_need, awaited)) {
    return false;
  }
  proto::Grant budgets;
  const Result<bool> affordable = request.has_spending() ? try_budget(session, waiter, budgets) : true;
  if (!affordable && affordable.error().code == EDQUOT) {
    session.audit.record("quota.refuse", {{"reason", affordable.error().message}});
    metrics::server().quota_refusals.add();
  }
  if (!affordable) {
    send(session.link, net::make_failure(waiter.frame, affordable.error()));
  }
  if (!affordable || !*affordable) {
    return !affordable;
  }
  proto::Grant grant = grant_for(session, request, needs, awaited);
  grant.mutable_budgets()->Swap(budgets.mutable_budgets());
  if (request.has_spending() || leases_.holds_exclusive(session.id)) {
    offer_unlimited_budget(session, awaited, grant);
  }
  send(session.link, net::make_reply(waiter.frame, grant));
  return true;
}

/// False if the request must wait for budgets to come back, or for what others have freed to be committed.
Result<bool> Coordinator::try_budget(Session& session, Waiter& waiter, proto::Grant& grant) {
  const proto::Spending& spending = std::get<proto::Acquire>(waiter.request).spending();
  const QuotaId quota{spending.quota()};
  const Amount wanted = Amount::of(spending.amount());
  if (raw(quota) >= fs::kBudgetBit || session.record.budgets().size() >= kMostBudgets) {
    return fail(ENOBUFS, "this session has too many budgets, or asks for one that cannot be");
  }
  if (session.link->peer().read_only || !may_spend_under(session, quota)) {
    const Error refusal = refusal_for(session.link->peer());
    note_denial(session.audit, "deny.change", {}, refusal);
    return fail(refusal);
  }
  while (true) {
    Amount room = fs::kUnlimited;
    std::optional<QuotaId> tight;
    for (const QuotaId id : quotas_that_bind(tree_.quotas(), spending)) {
      const Amount left = unpromised(id);
      room = room.at_most(left.positive());
      tight = wanted.fits_in(left) ? tight : id;
    }
    if (!tight) {
      give_budget(session, quota, share_for(spending, room, budget_of(session.record, quota)), grant);
      if (spending.has_moved_from()) {
        recall(session.id, fs::budget_lease(quota), proto::LEASE_NONE);
      }
      return true;
    }
    Needs held;
    note_budgets_under(*tight, held);
    if (held.empty()) {
      return has_passed(waiter.barrier, true) ? Result<bool>(past_quota(*tight)) : false;
    }
    add_needs(waiter.found_needs, held);
    for (const auto& [lease, mode] : held) {
      recall(session.id, lease, proto::LEASE_NONE);
    }
    if (!clear_way(&session, held, {})) {
      return false;
    }
  }
}

bool Coordinator::may_spend_under(Session& session, QuotaId quota) {
  const InodeId directory{raw(quota)};
  return !session.permit.reach || !session.permit.reach->hides(directory) ||
         tree_.is_within(session.permit.scope.top, directory);
}

void Coordinator::give_budget(Session& session, QuotaId quota, Amount more, proto::Grant& grant) {
  if (session.record.budgets().size() >= kBudgetsKept) {
    for (const auto& [other, amount] : session.record.budgets()) {
      if (other != raw(quota)) {
        recall(session.id, fs::budget_lease(QuotaId{other}), proto::LEASE_NONE);
      }
    }
  }
  const Amount sum = budget_of(session.record, quota) + more;
  (*session.record.mutable_budgets())[raw(quota)] = sum.message();
  save(session);
  proto::Budget& budget = *grant.add_budgets();
  budget.set_quota(raw(quota));
  budget.set_stamp(leases_.grant(session.id, fs::budget_lease(quota), proto::LEASE_SHARED).stamp);
  *budget.mutable_more() = more.message();
  budget.set_volume_unlimited(quota == kVolumeQuota && !tree_.quotas().has_limits());
}

/// So that a volume with no quota costs no round trip.
void Coordinator::offer_unlimited_budget(Session& session, const Needs& awaited, proto::Grant& grant) {
  const InodeId lease = fs::budget_lease(kVolumeQuota);
  if (leases_.find(session.id, lease) == nullptr && !awaited.contains(lease) &&
      !tree_.quotas().has_limits()) {
    give_budget(session, kVolumeQuota, fs::kUnlimited, grant);
  }
}

/// Those in which the changes since the last write_out() have used room that is not there, or is promised.
std::vector<QuotaId> Coordinator::overdrawn_quotas() const {
  std::vector<QuotaId> overdrawn;
  for (const auto& [quota, growth] : tree_.quotas().growth()) {
    if (const Amount left = unpromised(quota);
        (growth.bytes > 0 && left.bytes < 0) || (growth.inodes > 0 && left.inodes < 0)) {
      overdrawn.push_back(quota);
    }
  }
  return overdrawn;
}

/// For a batch that has just been applied. Work that was done within a budget is never refused, even if that
/// has since been taken back, and even if a conflict has moved it under another quota.
Result<void> Coordinator::spend(proto::Session& record, const Amounts& spent, bool recovering) {
  proto::Session after;
  *after.mutable_budgets() = record.budgets();
  Amount uncovered;
  for (const auto& [quota, amount] : spent) {
    if (tree_.quotas().limits(quota)) {
      uncovered = uncovered + draw(after, quota, amount);
    }
  }
  for (const auto& [quota, amount] : record.budgets()) {
    uncovered = recovering ? draw(after, QuotaId{quota}, uncovered) : uncovered;
  }
  if (uncovered != Amount() && !record.quotas_changed()) {
    if (const std::vector<QuotaId> overdrawn = overdrawn_quotas(); !overdrawn.empty()) {
      return past_quota(overdrawn.front());
    }
  }
  record.mutable_budgets()->swap(*after.mutable_budgets());
  return {};
}

/// False if it must be tried again later. A client spends under the quota that its copy of the record names.
bool Coordinator::try_rehome(InodeId stray) {
  if (!leases_.holders(stray).empty()) {
    recall_from_others(SessionId{}, stray);
    return false;
  }
  if (const std::optional<QuotaId> home = tree_.home_of_stray(stray)) {
    tree_.move_to_quota(stray, *home);
  }
  return true;
}

Failure Coordinator::past_quota(QuotaId quota) {
  return fail(EDQUOT,
              fmt::format("that would take {} past its quota; remove something, or have the quota raised",
                          quota == kVolumeQuota ? "the volume" : tree_.path_of(InodeId{raw(quota)})));
}

}  // namespace hither::server

// Gets the leases and the budget that one call needs.

#include <algorithm>

#include "client/core.h"
#include "net/messages.h"

namespace hither::client {
namespace {

/// Shared with the network thread, since the call may give up before it comes.
struct Answer {
  bool arrived = false;
  bool abandoned = false;
  std::uint64_t grant = 0;
  std::optional<Error> error;
  std::optional<std::uint64_t> move_stamp;  ///< Of the budget that is for this call's move alone.
};

void take_grant(Core& core, const proto::Acquire& request, proto::Grant grant, Answer& answer) {
  core.past.renumber(request.version(), grant);
  if (grant.has_policy()) {
    core.policy = fs::Policy::from(grant.policy());
  }
  // The server has not heard yet of an inode that was born here.
  if (std::ranges::any_of(grant.missing(),
                          [&](auto inode) { return core.nodes.find(InodeId{inode}) == nullptr; })) {
    answer.error = Error{.code = ESTALE};
  }
  for (const proto::Budget& budget : grant.budgets()) {
    const bool for_move = request.spending().has_moved_from() && budget.quota() == request.spending().quota();
    core.budgets.accept(budget, for_move);
    if (for_move) {
      answer.move_stamp = budget.stamp();
    }
  }
  core.guesses.note_granted(grant);
  core.nodes.accept(std::move(grant));
}

bool is_exclusive(const Want& want) { return want.mode == proto::LEASE_EXCLUSIVE; }

class Acquirer {
 public:
  Acquirer(Core& core, Lock& lock, Call& call, std::span<const Want> wants, const Pricing& pricing)
      : core_(core),
        lock_(lock),
        call_(call),
        wants_(wants),
        pricing_(pricing),
        must_ask_(core.options.no_cache && std::ranges::none_of(wants, is_exclusive)) {}

  Result<void> run() {
    bool flushed = false;
    while (true) {
      HITHER_TRY(await_trust());
      HITHER_ASSIGN(const bool leased, has_leases());
      if (const InodeId inode = leased ? unconfirmed() : kNoInode; inode != kNoInode) {
        HITHER_TRY(core_.flush(lock_, call_, inode));
        continue;
      }
      if (leased && !must_ask_ && can_pay()) {
        break;
      }
      if (const InodeId directory = unborn_directory();
          directory != kNoInode && !std::exchange(flushed, true)) {
        HITHER_TRY(core_.flush(lock_, call_, directory));
        continue;
      }
      flushed = false;
      HITHER_TRY(ask_in_turn(leased && !must_ask_));
    }
    if (!asked_for_leases_) {
      core_.guesses.note_hit();
    }
    return {};
  }

 private:
  Result<void> await_trust() {
    const std::uint64_t failures = core_.send_failures;
    HITHER_TRY(core_.wait(lock_, call_, [&] {
      return core_.trusts_leases() || (core_.recovering && core_.send_failures != failures);
    }));
    return core_.recovering ? fail(core_.send_failure.value_or(Error())) : Result<void>();
  }

  Result<bool> has_leases() {
    bool satisfied = true;
    for (const Want& want : wants_) {
      HITHER_ASSIGN(const bool has, core_.nodes.satisfies(want));
      satisfied &= has;
    }
    return satisfied;
  }

  /// Needs the leases. A wanted inode with a change that the server may yet refuse, or kNoInode.
  InodeId unconfirmed() {
    for (const Want& want : core_.write_through ? wants_ : std::span<const Want>()) {
      if (core_.outbox.touches(want.inode)) {
        return want.inode;
      }
      const auto child = want.name ? core_.nodes.child(want.inode, *want.name) : std::nullopt;
      if (child && core_.outbox.touches(child->inode)) {
        return child->inode;
      }
    }
    return kNoInode;
  }

  /// Needs the leases. Notes the price if there is too little budget.
  bool can_pay() {
    if (!pricing_ || core_.budgets.unlimited()) {
      return true;
    }
    const Price price = pricing_();
    const bool is_granted_move = move_stamp_ && move_stamp_ == core_.budgets.stamp_of(price.quota) &&
                                 unpaid_ && unpaid_->quota == price.quota &&
                                 unpaid_->moved_from == price.moved_from &&
                                 price.amount.fits_in(unpaid_->amount);
    unpaid_ = price;
    return is_granted_move || core_.budgets.cover(price);
  }

  /// Only once the server has a new directory can it say what lies above it.
  InodeId unborn_directory() {
    const auto unborn = std::ranges::find_if(wants_, [this](const Want& want) {
      return want.ancestors && core_.outbox.touches(want.inode) && core_.nodes.at(want.inode).stamp == 0;
    });
    return unborn == wants_.end() ? kNoInode : unborn->inode;
  }

  /// A request that is under way for the same inode or quota will often bring all that this one needs.
  Result<void> ask_in_turn(bool leased) {
    const InodeId subject = unpaid_ ? fs::budget_lease(unpaid_->quota) : wants_.front().inode;
    const auto may_ask = [&] { return core_.channel != nullptr && !core_.being_acquired.contains(subject); };
    return may_ask() ? ask(subject, make_request(leased)) : wait(may_ask);
  }

  /// What was cached when asking may be recalled before the answer, so a second request relies on none of it.
  proto::Acquire make_request(bool leased) {
    proto::Acquire request;
    request.set_guesses(core_.options.no_cache ? 0 : core_.guesses.leases());
    if (!leased || asked_for_budget_) {
      const bool everything = std::exchange(asked_for_leases_, true);
      for (const Want& want : wants_) {
        proto::Want& message = *request.add_wants();
        core_.nodes.describe(want, everything, message);
        const Location location = core_.past.location_of(want.inode);
        message.set_inode(location.inode);
        request.set_version(location.version);
      }
    }
    if (unpaid_) {
      asked_for_budget_ = true;
      proto::Spending& spending = *request.mutable_spending();
      spending.set_quota(raw(unpaid_->quota));
      *spending.mutable_amount() = unpaid_->amount.message();
      if (unpaid_->moved_from) {
        spending.set_moved_from(raw(*unpaid_->moved_from));
      }
    }
    return request;
  }

  /// Returns once the server has answered or the connection is lost.
  Result<void> ask(InodeId subject, const proto::Acquire& request) {
    const auto answer = std::make_shared<Answer>();
    auto on_reply = [&core = core_, answer, subject, request,
                     asked_at = BootClock::now()](const Result<net::Frame>& reply) {
      if (auto grant = reply ? net::parse<proto::Grant>(*reply) : fail(reply.error())) {
        core.guesses.note_answer(BootClock::now() - asked_at);
        take_grant(core, request, *std::move(grant), *answer);
      } else {
        answer->error = grant.error();
      }
      if (!answer->abandoned) {
        core.unused_grants.insert(answer->grant = ++core.grants);
      }
      answer->arrived = true;
      core.being_acquired.erase(subject);
      core.changed.notify_all();
    };
    if (!core_.request(net::make_frame(proto::VERB_ACQUIRE, request), std::move(on_reply))) {
      return {};
    }
    core_.being_acquired.insert(subject);
    ++core_.status.server_waits;
    const Result<void> waited = wait([&] { return answer->arrived; });
    answer->abandoned = true;
    must_ask_ &= answer->error.has_value();
    move_stamp_ = answer->move_stamp;
    core_.unused_grants.erase(answer->grant);
    core_.wake_returner.notify_one();
    return answer->error && answer->error->code != kDisconnected ? fail(*answer->error) : waited;
  }

  /// More budget may have to wait for this session's own changes, in vain if those cannot be sent.
  template <typename Predicate>
  Result<void> wait(Predicate done) {
    const std::uint64_t failures = core_.send_failures;
    HITHER_TRY(
        core_.wait(lock_, call_, [&] { return done() || (unpaid_ && core_.send_failures != failures); }));
    return done() ? Result<void>() : fail(core_.send_failure.value_or(Error()));
  }

  Core& core_;
  Lock& lock_;
  Call& call_;
  std::span<const Want> wants_;
  const Pricing& pricing_;

  bool must_ask_;  ///< Even with the leases in hand. A change need not, since its commit goes to the server.
  bool asked_for_leases_ = false;
  bool asked_for_budget_ = false;
  std::optional<Price> unpaid_;
  std::optional<std::uint64_t> move_stamp_;
};

}  // namespace

Result<void> Core::ensure(Lock& lock, Call& call, std::span<const Want> wants, const Pricing& pricing) {
  const auto is_refused = [this](const Want& want) {
    return is_exclusive(want) && past.is_read_only(want.inode);
  };
  return std::ranges::any_of(wants, is_refused) ? fail(EROFS)
                                                : Acquirer(*this, lock, call, wants, pricing).run();
}

}  // namespace hither::client

#include "fs/time.h"
#include "sdk/link.h"
#include "sdk/messages.h"

namespace hither::sdk {
namespace {

Event::What to_what(proto::Happening kind) {
  switch (kind) {
    case proto::HAPPENING_CREATE:
      return Event::What::kCreate;
    case proto::HAPPENING_ATTRIBUTES:
      return Event::What::kAttributes;
    case proto::HAPPENING_REMOVE:
      return Event::What::kRemove;
    case proto::HAPPENING_RENAME:
      return Event::What::kRename;
    case proto::HAPPENING_EXCHANGE:
      return Event::What::kExchange;
    case proto::HAPPENING_MOVE_IN:
      return Event::What::kMoveIn;
    case proto::HAPPENING_MOVE_OUT:
      return Event::What::kMoveOut;
    case proto::HAPPENING_PUBLISH:
      return Event::What::kPublish;
    default:
      return Event::What::kModify;
  }
}

Event to_event(const proto::Event& event) {
  return {.what = to_what(event.kind()),
          .path = event.path(),
          .from = event.from(),
          .kind = kind_of(event.type()),
          .size = event.size(),
          .time = fs::to_timespec(event.time()),
          .cursor = event.cursor()};
}

}  // namespace

struct Watch::State {
  std::shared_ptr<Link> link;
  client::Persistence persistence{.patience = Duration::max()};
  proto::Command request;  ///< The next one.
  bool ended = false;
};

Result<Watch> Volume::watch(const Path& folder, WatchOptions options) const {
  if (options.window == 0) {
    return fail(EINVAL, "a window of 0 would let no event through; give 1 or more");
  }
  auto state = std::make_unique<Watch::State>();
  state->link = link_;
  if (options.on_outage) {
    state->persistence.on_outage = std::move(options.on_outage);
  }
  proto::Command& request = state->request = command_at(folder);
  request.mutable_watch()->set_cursor(options.from);
  HITHER_ASSIGN(const proto::Outcome ready, link_->run(request));
  request.clear_place();
  request.mutable_place()->set_inode(ready.events().folder());
  request.mutable_watch()->set_cursor(ready.events().cursor());
  request.mutable_watch()->set_window(options.window);
  return Watch(std::move(state));
}

Watch::Watch(std::unique_ptr<State> state) : state_(std::move(state)) {}
Watch::Watch(Watch&& other) noexcept = default;
Watch& Watch::operator=(Watch&& other) noexcept = default;
Watch::~Watch() = default;

const std::string& Watch::cursor() const { return state_->request.watch().cursor(); }

Result<std::vector<Event>> Watch::next() {
  UserCall call(state_->link->options());
  std::vector<Event> events;
  while (events.empty()) {
    if (state_->ended) {
      return fail(ENOENT, "the watched folder has been removed; watch its parent to see it come back");
    }
    HITHER_ASSIGN(const proto::Outcome outcome,
                  state_->link->remote().run(state_->request, call, state_->persistence));
    std::ranges::transform(outcome.events().events(), std::back_inserter(events), to_event);
    state_->request.mutable_watch()->set_cursor(outcome.events().cursor());
    state_->ended = outcome.events().ended();
  }
  return events;
}

}  // namespace hither::sdk

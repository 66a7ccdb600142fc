#include <fmt/core.h>
#include <sys/stat.h>

#include "simulation/require.h"
#include "simulation/workloads.h"

namespace hither::simulation {
namespace {

/// Of each file, by its path. A folder has none.
using Sizes = std::map<std::string, std::optional<std::uint64_t>>;

/// Leaves out what lies in clones, which each come with one event.
bool is_followed(std::string_view path) { return !path.starts_with("clones/"); }

Sizes sizes_in(const Tree& tree) {
  Sizes sizes;
  for (const auto& [path, bytes] : tree) {
    if (is_followed(path) && path.ends_with('/')) {
      sizes[path.substr(0, path.size() - 1)] = std::nullopt;
    } else if (is_followed(path)) {
      sizes[path] = bytes.size();
    }
  }
  return sizes;
}

class Feed final : public Workload {
 public:
  explicit Feed(ServerMachine& server) : server_(server) {}

  void set_up(Program& program) override {
    proto::Command command;
    command.set_flush(true);
    need(program.run(command));
    command.mutable_watch();
    cursor_ = need(program.run(command)).events().cursor();
    sizes_ = sizes_in(need(program.read_tree(kRootInode)));
  }

  Result<void> step(Program& program) override {
    HITHER_TRY(follow(program, static_cast<std::uint32_t>(1 + random_below(20))));
    return {};
  }

  void finish(Program& program) override {
    while (need(follow(program, 1000))) {
    }
  }

  void check(const Tree& tree) override {
    if (has_expired_) {
      return;
    }
    for (const auto& [path, size] : sizes_in(tree)) {
      const auto told = sizes_.extract(path);
      require(told && told.mapped() == size, "the feed has not told all about " + path);
    }
    for (const auto& [path, size] : sizes_) {
      complain("the feed has not told of the end of " + path);
    }
  }

 private:
  /// Returns whether there were events.
  Result<bool> follow(Program& program, std::uint32_t window) {
    if (has_expired_) {
      return false;
    }
    proto::Command command;
    command.mutable_watch()->set_cursor(cursor_);
    command.mutable_watch()->set_window(window);
    const Result<proto::Outcome> outcome = program.run(command);
    if (!outcome && outcome.error().code == ESTALE) {
      require(server_.calendar_has_jumped || !server_.retains_whole_run(),
              "the feed's cursor has expired early");
      has_expired_ |= cursor_ == command.watch().cursor();
      return false;
    }
    HITHER_TRY(outcome);
    const proto::Events& events = outcome->events();
    require(std::cmp_less_equal(events.events_size(), window), "the feed overruns its window");
    // Another program may have been quicker. A watcher may also stop after any event, and go on from there.
    if (cursor_ == command.watch().cursor()) {
      cursor_ = events.cursor();
      for (const proto::Event& event : events.events()) {
        apply(event);
        if (one_in(30)) {
          cursor_ = event.cursor();
          break;
        }
      }
    }
    return !events.events().empty();
  }

  void apply(const proto::Event& event) {
    const std::string& path = event.path();
    if (path == "." || path == "clones" || !is_followed(path)) {
      return;
    }
    const std::string title = fmt::format("the feed's event {} on {}", static_cast<int>(event.kind()), path);
    trace(title + " from " + event.from());
    if (event.kind() == proto::HAPPENING_RENAME || event.kind() == proto::HAPPENING_EXCHANGE) {
      const Sizes moved = take(event.from());
      const Sizes replaced = take(path);
      require(!moved.empty(), title + " moves nothing");
      put(path, moved);
      put(event.from(), event.kind() == proto::HAPPENING_EXCHANGE ? replaced : Sizes());
    } else if (event.kind() == proto::HAPPENING_REMOVE) {
      require(take(path).size() == 1, title + " removes nothing, or too much");
    } else {
      require(event.kind() == proto::HAPPENING_PUBLISH ||
                  sizes_.contains(path) != (event.kind() == proto::HAPPENING_CREATE),
              title + " is out of order");
      sizes_[path] = S_ISDIR(event.type()) ? std::nullopt : std::optional(event.size());
    }
  }

  /// The path and all below it, by what follows the path.
  Sizes take(const std::string& top) {
    Sizes taken;
    std::erase_if(sizes_, [&](const auto& one) {
      return (one.first == top || one.first.starts_with(top + "/")) &&
             taken.emplace(one.first.substr(top.size()), one.second).second;
    });
    return taken;
  }

  void put(const std::string& top, const Sizes& taken) {
    for (const auto& [rest, size] : taken) {
      sizes_[top + rest] = size;
    }
  }

  ServerMachine& server_;
  std::string cursor_;
  Sizes sizes_;  ///< As of the cursor.
  bool has_expired_ = false;
};

}  // namespace

std::unique_ptr<Workload> make_feed(ServerMachine& server) { return std::make_unique<Feed>(server); }

}  // namespace hither::simulation

#include <fmt/core.h>
#include <sys/stat.h>

#include <deque>

#include "chunk/digest.h"
#include "simulation/require.h"
#include "simulation/workloads.h"

namespace hither::simulation {
namespace {

/// A file whose content is its name. The same content replaces `latest`, in the same request.
struct Publication {
  std::string name;
  std::string generation;  ///< That `latest` got, once an outcome has said so.
};

class Publications final : public Workload {
 public:
  explicit Publications(ServerMachine& server) : server_(server) {}

  void set_up(Program& program) override {
    folder_ = need(program.make(kRootInode, "publications", true));
    need(publish(program, add()));
  }

  Result<void> step(Program& program) override {
    if (one_in(3)) {
      return read_latest(program);
    }
    Publication& one = one_in(3) ? publications_[random_below(publications_.size())] : add();
    HITHER_TRY(publish(program, one));
    return require_file(program, one.name);
  }

  void check(const Tree& tree) override {
    for (const Publication& one : publications_) {
      const auto found = tree.find("publications/" + one.name);
      require(found == tree.end() ? one.generation.empty() : found->second == one.name,
              one.name + " is lost or torn");
    }
    require(tree.contains("publications/" + tree.at("publications/latest")),
            "the latest publication is not whole");
  }

 private:
  Publication& add() {
    return publications_.emplace_back(
        Publication{.name = fmt::format("publication-{}", publications_.size())});
  }

  static proto::Command command_for(const std::string& name) {
    proto::Command command = command_at("publications", name);
    for (const std::string& path : {name, std::string("latest")}) {
      proto::Publication& item = *command.mutable_publish()->add_items();
      item.set_path(path);
      item.set_if_absent(path == name);
      item.set_mode(S_IFREG | 0644);
      item.set_size(name.size());
      proto::Extent& extent = *item.add_extents();
      extent.set_chunk(std::string(chunk::Digest::of(name).view()));
      extent.set_length(static_cast<std::uint32_t>(name.size()));
      extent.set_chunk_length(extent.length());
    }
    return command;
  }

  Result<void> publish(Program& program, Publication& one) const {
    const bool was_answered = !one.generation.empty();
    Result<proto::Outcome> outcome = program.run(command_for(one.name));
    // The content is missing at first, and again whenever the collector is quicker.
    while (!outcome && outcome.error().code == ENODATA) {
      HITHER_TRY(program.upload(one.name));
      outcome = program.run(command_for(one.name));
    }
    if (!outcome && outcome.error().code == EEXIST) {
      require(server_.calendar_has_jumped, "the request for " + one.name + " has acted twice");
      return {};
    }
    HITHER_TRY(outcome);
    const std::string& generation = outcome->description().item().generation();
    const std::string earlier = std::exchange(one.generation, generation);
    require(!generation.empty() && (earlier.empty() || earlier == generation) &&
                (outcome->repeated() || !was_answered),
            "the request for " + one.name + " has two outcomes");
    return {};
  }

  Result<void> read_latest(Program& program) const {
    const std::uint64_t lapses = server_.lapses_of(program.machine.name);
    HITHER_ASSIGN(const Program::File file, program.open(folder_, "latest"));
    const Result<std::string> name = program.read(file);
    // The server may have given up a file that lost its name while its reader was away.
    if (!name && server_.lapses_of(program.machine.name) != lapses) {
      return {};
    }
    HITHER_TRY(name);
    return require_file(program, *name);
  }

  Result<void> require_file(Program& program, const std::string& name) const {
    HITHER_ASSIGN(const Program::File file, program.open(folder_, name));
    HITHER_ASSIGN(const std::string bytes, program.read(file));
    require(bytes == name, name + " is torn");
    return {};
  }

  ServerMachine& server_;
  InodeId folder_{};
  std::deque<Publication> publications_;
};

}  // namespace

std::unique_ptr<Workload> make_publications(ServerMachine& server) {
  return std::make_unique<Publications>(server);
}

}  // namespace hither::simulation

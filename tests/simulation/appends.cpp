#include <fmt/core.h>

#include <set>

#include "simulation/require.h"
#include "simulation/workloads.h"

namespace hither::simulation {
namespace {

constexpr std::size_t kRecordSize = 8;

class Appends final : public Workload {
 public:
  void set_up(Program& program) override {
    file_ = need(program.make(need(program.make(kRootInode, "appends", true)), "log", false));
  }

  Result<void> step(Program& program) override {
    Result<void> done = append(program);
    // A descriptor whose writes have gone to a copy says so.
    return !done && done.error().code == EIO && program.machine.has_had_conflict() ? Result<void>() : done;
  }

  void check_copy(const Copy& copy) override {
    std::set<std::string> found;
    for (const auto& [path, bytes] : copy.tree) {
      for (std::size_t offset = 0; path.starts_with("appends/") && offset < bytes.size();
           offset += kRecordSize) {
        found.insert(bytes.substr(offset, kRecordSize));
      }
    }
    for (const auto& [record, receipt] : receipts_) {
      require(!copy.must_hold(receipt) || found.contains(record),
              fmt::format("{} lacks the record {} of {}", copy.title, record, receipt.machine->name));
    }
  }

  void check(const Tree& tree) override {
    std::set<std::string> found;
    for (const auto& [path, bytes] : tree) {
      if (!path.starts_with("appends/") || path.ends_with('/')) {
        continue;
      }
      std::set<std::string> records;
      for (std::size_t offset = 0; offset < bytes.size(); offset += kRecordSize) {
        const std::string record = bytes.substr(offset, kRecordSize);
        require(begun_.contains(record),
                fmt::format("{} holds {}, which nobody wrote", path, printable(record)));
        require(records.insert(record).second, fmt::format("{} holds {} twice", path, record));
      }
      found.merge(records);
      // A mount that dies may take a report with it.
      const ClientMachine* writer =
          bytes.empty() ? nullptr : begun_.at(bytes.substr(bytes.size() - kRecordSize));
      require(path == "appends/log" ||
                  (writer != nullptr && (writer->crashes != 0 || writer->reports.contains(path))),
              "nobody was told of " + path);
    }
    for (const auto& [record, receipt] : receipts_) {
      require(!receipt.must_last() || found.contains(record),
              fmt::format("the record {} of {} is lost", record, receipt.machine->name));
    }
  }

 private:
  Result<void> append(Program& program) {
    HITHER_ASSIGN(const Program::File file, program.open(file_));
    do {
      const std::string record = fmt::format("{:{}}", begun_.size(), kRecordSize);
      begun_[record] = &program.machine;
      HITHER_TRY(program.write(file, record, {.append = true}));
      Receipt& receipt = receipts_.try_emplace(record, program.machine).first->second;
      if (one_in(4)) {
        HITHER_TRY(program.sync(file));
        receipt.synced = true;
      }
      sleep(random_time(std::chrono::milliseconds(500)));
    } while (one_in(2));
    return {};
  }

  InodeId file_{};
  std::map<std::string, const ClientMachine*> begun_;
  std::map<std::string, Receipt> receipts_;
};

}  // namespace

std::unique_ptr<Workload> make_appends() { return std::make_unique<Appends>(); }

}  // namespace hither::simulation

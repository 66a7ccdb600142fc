#include "server/chunked/findings.h"

#include "base/log.h"
#include "fs/limits.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

constexpr int kMostListed = 1000;

}  // namespace

void Findings::problem(std::string sentence, bool repairable) {
  report.set_problem_count(report.problem_count() + 1);
  report.set_repairable(report.repairable() + (repairable ? 1 : 0));
  if (report.problems_size() < kMostListed) {
    report.add_problems(std::move(sentence));
  }
}

void Findings::file_problem(InodeId id, std::string_view what, bool repairable) {
  problem(fmt::format("{} {}", id == kRootInode ? "/" : path_of(id), what), repairable);
}

void Findings::damaged_file(std::string path) {
  log::error("damaged file: {}", path);
  report.set_damaged_file_count(report.damaged_file_count() + 1);
  if (report.damaged_files_size() < kMostListed) {
    report.add_damaged_files(std::move(path));
  }
}

std::string Findings::path_of(InodeId id) const {
  std::string path;
  for (std::size_t depth = 0; id != kRootInode && depth < fs::kMaximumDepth; ++depth) {
    const auto record = walk.read<proto::Inode>(keys::inode(id));
    if (!record || record->links() == 0) {
      return fmt::format("(inode {}){}", raw(id), path);
    }
    path.insert(0, "/" + printable(record->name()));
    id = InodeId{record->parent()};
  }
  return path;
}

}  // namespace hither::server

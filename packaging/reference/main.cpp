// write_reference TEMPLATES OUTPUT: writes the man pages and the completion scripts.
#include <fmt/core.h>

#include <filesystem>
#include <span>

#include "base/file.h"
#include "cli/version.h"
#include "completion.h"
#include "man_pages.h"

namespace hither::reference {
namespace {

Result<void> save(const std::filesystem::path& path, const std::string& text) {
  HITHER_TRY(make_folders(path.parent_path()));
  return replace_file(path, text);
}

/// `generated` takes the place of the template's line that holds @GENERATED@.
Result<void> fill(const std::string& from, const std::string& generated, const std::string& to) {
  HITHER_ASSIGN(std::string text, read_file(from));
  const std::size_t mark = text.find("@GENERATED@");
  if (mark == std::string::npos) {
    return fail(EINVAL, from + " has no line with @GENERATED@");
  }
  const std::size_t start = text.rfind('\n', mark) + 1;
  text.replace(start, text.find('\n', mark) + 1 - start, generated);
  constexpr std::string_view kRelease = "@RELEASE@";
  if (const std::size_t release = text.find(kRelease); release != std::string::npos) {
    text.replace(release, kRelease.size(), cli::release());
  }
  return save(to, text);
}

Result<void> write_all(const std::string& from, const std::string& to) {
  const cli::Syntax program = cli::program_syntax();
  HITHER_TRY(fill(from + "/bash.sh", bash_cases(program), to + "/bash/hither"));
  HITHER_TRY(fill(from + "/zsh", zsh_functions(program), to + "/zsh/_hither"));
  for (const cli::Syntax& command : program.commands) {
    HITHER_TRY(
        save(fmt::format("{}/man/man1/hither-{}.1", to, command.names.front()), command_page(command)));
    if (command.names.front() == "mount") {
      HITHER_TRY(fill(from + "/mount.hither.8", mount_options(command), to + "/man/man8/mount.hither.8"));
    }
  }
  for (const char* alias : {"mount.fuse.hither", "umount.fuse.hither"}) {
    HITHER_TRY(save(fmt::format("{}/man/man8/{}.8", to, alias), ".so man8/mount.hither.8\n"));
  }
  return fill(from + "/hither.1", program_sections(program), to + "/man/man1/hither.1");
}

}  // namespace
}  // namespace hither::reference

int main(int count, char** words) {
  const std::span all(words, static_cast<std::size_t>(count));
  const hither::Result<void> written = all.size() == 3
                                           ? hither::reference::write_all(all[1], all[2])
                                           : hither::fail(EINVAL, "usage: write_reference TEMPLATES OUTPUT");
  if (!written) {
    fmt::print(stderr, "{}\n", written.error().describe());
  }
  return written ? 0 : 1;
}

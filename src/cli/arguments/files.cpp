#include "cli/arguments/values.h"
#include "cli/commands.h"

namespace hither::cli {
namespace {

Take take_short_text(std::size_t most_bytes, std::string& into) {
  return [most_bytes, &into](const std::string& value) {
    return value.size() <= most_bytes
               ? take_text(into)(value)
               : fail(EINVAL, fmt::format("it is too long; keep it to {} bytes", most_bytes));
  };
}

template <SnapshotCommand::Action kAction>
void define_snapshot(CLI::App& app, SnapshotCommand& command) {
  command.action = kAction;
  add_value(app, "PATH", "", "A folder inside a mount, or NAME:/path", take_text(command.path))->required();
  if (kAction != SnapshotCommand::Action::kList) {
    add_value(app, "SNAPSHOT", "", "The snapshot's name", take_text(command.name))->required();
  }
  if (kAction != SnapshotCommand::Action::kDelete) {
    add_json(app, command.json);
  }
}

void define_clone(CLI::App& app, CloneCommand& command) {
  add_value(app, "PATH", "", "A file or folder inside a mount or a snapshot, or NAME:/path",
            take_text(command.path))
      ->required();
  add_value(app, "NEW_PATH", "", "A name that is free, in the same volume", take_text(command.new_path))
      ->required();
  add_json(app, command.json);
}

void define_watch(CLI::App& app, WatchCommand& command) {
  constexpr std::uint32_t kLargestWindow = 4096;
  add_value(app, "PATH", "", "A folder inside a mount, or NAME:/path", take_text(command.path))->required();
  add_value(app, "--from", "CURSOR", "Go on after the event that had this cursor (now)",
            take_text(command.options.from));
  add_value(app, "--window", "N", "The most events to fetch before they have been printed (1024)",
            take_number<std::uint32_t>(1, kLargestWindow, command.options.window));
  app.add_flag("--json", command.json, "Print an object a line, each with its cursor");
}

Failure not_a_place(const std::string& text) {
  return fail(
      EINVAL,
      fmt::format("'{}' is not NAME:/path, and this command takes no path in a mount; write it with the "
                  "name given to 'hither join'",
                  printable(text)));
}

void add_place(CLI::App& app, VolumePath& into) {
  add_value(app, "PLACE", "", "NAME:/path, with the name given to 'hither join'",
            [&into](const std::string& value) {
              return take_volume_path(into)(value) ? Result<void>() : not_a_place(value);
            })
      ->required();
}

void define_ls(CLI::App& app, ListCommand& command) {
  add_place(app, command.place);
  app.add_flag("-l,--long", command.details, "With mode, size and time");
  app.add_flag("-R,-r,--recursive", command.recursive, "Everything below it");
  add_json(app, command.json);
}

void define_stat(CLI::App& app, StatCommand& command) {
  add_place(app, command.place);
  add_json(app, command.json);
}

void add_copying(CLI::App& app, bool& json) {
  app.add_flag("-r,-R,--recursive")->description("Not needed: a folder is always copied with all below it");
  add_json(app, json);
  app.footer(
      "A file goes into a destination that is a folder. A folder is copied as the destination, or into it "
      "if\n"
      "only the destination ends with a slash.");
}

void define_get(CLI::App& app, GetCommand& command) {
  add_place(app, command.from);
  add_value(app, "LOCAL", "", "Where to copy it, or - for standard output (the current folder)",
            take_text(command.to));
  add_passphrase(app, command.passphrase_file);
  add_copying(app, command.json);
}

void define_put(CLI::App& app, PutCommand& command) {
  constexpr std::size_t kLongestRequestId = 240;  // Leaves room to number the parts of a large tree.
  add_value(app, "LOCAL", "", "A file or folder, or - for standard input", take_text(command.from))
      ->required();
  add_value(app, "PLACE", "", "NAME:/path, with the name given to 'hither join'",
            [&command](const std::string& value) {
              // The two may come in either order.
              const bool swapped = VolumePath::resembles(command.from) && !VolumePath::resembles(value);
              const std::string place = swapped ? std::exchange(command.from, value) : value;
              return VolumePath::resembles(place) ? take_volume_path(command.to)(place) : not_a_place(place);
            })
      ->required();
  CLI::Option* if_absent = app.add_flag("--if-absent", command.like.if_absent, "Fail if the name is taken");
  add_value(app, "--if-generation", "GENERATION",
            "Fail unless the file still has the generation that 'hither stat' showed",
            take_text(command.like.if_generation))
      ->excludes(if_absent);
  add_value(app, "--request-id", "ID", "Publish once, however often this is run within 7 days",
            take_short_text(kLongestRequestId, command.request_id));
  add_value(app, "--producer", "TEXT", "Who made it (USER@HOST)",
            take_short_text(kKiB, command.like.producer));
  add_value(app, "--content-type", "TYPE", "Its media type (by the name's extension)",
            take_short_text(kKiB, command.like.content_type));
  add_passphrase(app, command.passphrase_file);
  add_copying(app, command.json);
}

void add_snapshot(CLI::App& parent, Parsed& parsed) {
  using enum SnapshotCommand::Action;
  CLI::App& app =
      *parent.add_subcommand("snapshot", "Keep a folder as it is now, compare with that, or go back");
  add_command(app, parsed, "create", define_snapshot<kCreate>,
              "Make one, to be read at PATH/.snapshots/SNAPSHOT");
  add_command(app, parsed, "list", define_snapshot<kList>, "List a folder's snapshots, the oldest first");
  add_command(app, parsed, "diff", define_snapshot<kDiff>, "List what has changed since one");
  add_command(app, parsed, "restore", define_snapshot<kRestore>,
              "Put the folder back as it was, at once for all clients");
  add_command(app, parsed, "delete", define_snapshot<kDelete>, "Delete one");
}

}  // namespace

void add_file_commands(CLI::App& app, Parsed& parsed) {
  add_snapshot(app, parsed);
  add_command(app, parsed, "clone", define_clone, "Make a writable copy of a file or tree, moving no data");
  add_command(app, parsed, "watch", define_watch, "Print the changes under a folder as they commit");
  add_command(app, parsed, "ls", define_ls, "List a folder, with no mount");
  add_command(app, parsed, "stat", define_stat, "Describe a file, with no mount");
  add_command(app, parsed, "get", define_get, "Copy a file or tree out of a volume, with no mount");
  add_command(app, parsed, "put", define_put, "Publish a file or tree atomically, with no mount");
}

}  // namespace hither::cli

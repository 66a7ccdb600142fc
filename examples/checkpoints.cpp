// A training job publishes a checkpoint, and a pipeline learns of it the moment that it is whole.
//
//   checkpoints NAME FOLDER     NAME is the one given to `hither join`, and FOLDER must not exist yet.
#include <hither/volume.h>

#include <iostream>
#include <stdexcept>

namespace sdk = hither::sdk;

namespace {

template <typename T>
T must(sdk::Result<T> result) {
  if (!result) {
    throw std::runtime_error(result.error().message);
  }
  if constexpr (!std::is_void_v<T>) {
    return *std::move(result);
  }
}

void show(const sdk::Volume& volume, const sdk::Path& folder) {
  must(volume.publish(folder, {.kind = sdk::Kind::kFolder, .if_absent = true}));
  sdk::Watch watch = must(volume.watch(folder));

  // Readers see all of it or none, and a job that is run again with this id publishes once.
  must(volume.publish(folder / "step-1.json",
                      {.source = sdk::from_bytes(R"({"loss":0.25})"), .producer = "trainer"},
                      {.request_id = folder.text + " step 1"}));
  for (const sdk::Event& event : must(watch.next())) {
    std::cout << "heard of " << event.path << "\n";
  }
  for (const sdk::Entry& entry : must(volume.list(folder))) {
    std::cout << entry.name << ": " << entry.size << " bytes of " << entry.content_type << " from "
              << entry.producer << "\n";
  }

  must(volume.create_snapshot(folder, "good"));
  sdk::File file = must(volume.open(folder / "step-1.json", sdk::Access::kWrite));
  must(file.write(8, "9.99"));
  must(file.close());

  for (const char* path : {"step-1.json", ".snapshots/good/step-1.json"}) {
    std::string loss(4, ' ');
    must(must(volume.open(folder / path)).read(8, loss));
    std::cout << path << " has the loss " << loss << "\n";
  }
}

}  // namespace

int main(int count, char** words) {
  if (count != 3) {
    std::cerr << "usage: checkpoints NAME FOLDER\n";
    return 2;
  }
  try {
    show(must(sdk::Volume::connect(words[1])), words[2]);
  } catch (const std::exception& error) {
    std::cerr << "checkpoints: " << error.what() << "\n";
    return 1;
  }
}

//! The files that dist/build-release makes.
//!
//! A static build takes minutes, so they are made from the programs under test. `DAZIBAO_DIST` names
//! a folder of real release files to test instead.

use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::{env, fs};

use tempfile::TempDir;
use testkit::stdout_of;

use crate::DIST;

/// The folder of the files, which are made once for all tests.
static FILES: LazyLock<String> = LazyLock::new(|| {
    if let Ok(folder) = env::var("DAZIBAO_DIST") {
        return fs::canonicalize(folder).unwrap().display().to_string();
    }
    let (programs, out) = (TempDir::new().unwrap(), concat!(env!("CARGO_TARGET_TMPDIR"), "/dist"));
    let target = programs.path().join("x86_64-unknown-linux-musl");
    let built = Path::new(env!("CARGO_BIN_EXE_dazibao")).parent().unwrap();
    fs::create_dir(&target).unwrap();
    std::os::unix::fs::symlink(built, target.join("release")).unwrap();
    let _ = fs::remove_dir_all(out);
    let mut build = Command::new(format!("{DIST}/build-release"));
    build.args(["x86_64", "--out", out, "--programs"]).arg(programs.path());
    stdout_of(build.env("DPKG_DEB_COMPRESSOR_LEVEL", "0").output().unwrap());
    out.into()
});

/// What a container engine does with the image, whose root it makes read-only. `start` runs it as
/// PID 1, `engine` runs a command beside it, and `$node` is its process.
const ENGINE: &str = r#"
    mkdir image && tar -C image -xf $files/dazibao-$version-oci.tar
    blob() { echo image/blobs/sha256/${1#sha256:}; }
    # umoci cannot choose among platforms.
    jq '.manifests |= map(select(.platform.architecture == "amd64")
            | .annotations."org.opencontainers.image.ref.name" = "ours")' \
        $(blob $(jq -r .manifests[0].digest image/index.json)) >index.json
    mv index.json image
    umoci raw unpack --image image:ours root
    config=$(blob $(jq -r .config.digest $(blob $(jq -r .manifests[0].digest image/index.json))))
    setting() { jq -r ".config | $1 | if type == \"array\" then join(\" \") else . end" $config; }

    mkdir -p root/proc root/run/secrets
    libraries=$([ -n "$DAZIBAO_DIST" ] || echo /lib /lib64)
    for folder in $libraries; do mkdir root$folder; done
    cp -a root$(setting '.Volumes | keys') volume
    mount -n --bind -o ro root root
    for folder in $libraries; do mount -n --bind -o ro $folder root$folder; done
    mount -n --bind volume root$(setting '.Volumes | keys')
    mount -n -t tmpfs secrets root/run/secrets
    ip link set lo up

    inside="env -i $(setting .Env) $(command -v chroot) --userspec $(setting .User) root"
    engine() { $inside "$@"; }
    is_healthy() { engine $(setting '.Healthcheck.Test[1:]') >/dev/null 2>&1; }
    start() {
        unshare --pid --fork --mount-proc=root/proc $inside $(setting '.Entrypoint + .Cmd') "$@" &
        for try in $(seq 600); do is_healthy && break || sleep 0.1; done
        node=$(pgrep --parent $!)
    }
    stop() { kill -s $(setting '.StopSignal[3:]') $node && wait $!; }
"#;

/// Runs `script` in namespaces of its own, with the folder of the files in `$files`.
fn shell(script: &str) -> String {
    let (scratch, mut shell) = (TempDir::new().unwrap(), Command::new("unshare"));
    shell.args(["--mount", "--net", "--pid", "--kill-child", "--mount-proc", "sh", "-ec", script]);
    shell.env("files", &*FILES).env("version", env!("CARGO_PKG_VERSION"));
    stdout_of(shell.current_dir(&scratch).output().unwrap())
}

#[test]
#[ignore = "needs root, dpkg, jq and umoci"]
fn the_image_runs_as_pid_1_without_root_and_keeps_its_state_in_the_volume() {
    let script = r#"
        is_healthy || echo unhealthy
        engine dazibao keygen | install -m 400 -o 65532 /dev/stdin root/run/secrets/key
        start --key-file /run/secrets/key
        awk '/^(NSpid|Uid|CapEff)/ { print $1, $NF }' /proc/$node/status
        engine dazibao post 'from a container' >/dev/null
        stop
        is_healthy || echo unhealthy
        test -f volume/private
        start --key-file /run/secrets/key
        engine dazibao wall | grep -o 'from a container'
        stop"#;
    assert_eq!(
        shell(&[ENGINE, script].concat()),
        "unhealthy\nUid: 65532\nNSpid: 1\nCapEff: 0000000000000000\nunhealthy\nfrom a container\n"
    );
}

#[test]
#[ignore = "needs root, dpkg, man-db and systemd"]
fn the_sums_hold_and_the_archive_installs_by_unpacking_it_in_usr_local() {
    let output = shell(
        r#"(cd $files && sha256sum --quiet --check SHA256SUMS && test $(ls | wc -l) = $(($(wc -l <SHA256SUMS) + 1)))
        mount -n -t tmpfs local /usr/local
        tar -C /usr/local --strip-components=1 -xf $files/dazibao-$version-x86_64-linux.tar.gz
        export PATH=/usr/local/bin:/usr/bin:/bin
        dazibao-overlay --help >/dev/null
        dazibao completions zsh | cmp - /usr/local/share/zsh/site-functions/_dazibao
        systemd-analyze verify /usr/local/lib/systemd/system/*.service 2>&1
        man --where dazibao"#,
    );
    assert_eq!(output, "/usr/local/share/man/man1/dazibao.1\n");
}
